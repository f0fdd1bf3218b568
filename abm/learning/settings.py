"""The scenario's table for decentralized learning."""

from abm.common.section import Section


class LearningSettings(Section):
    """How prosumers learn on their own."""
