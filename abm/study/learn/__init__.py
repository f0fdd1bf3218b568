"""Learning runs: their seeds, yardsticks, checkpoints and figures."""

from abm.study.learn.job import learn, resume

__all__ = ["learn", "resume"]
