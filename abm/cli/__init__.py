"""The abm command."""

import sys

# Ctrl-C may come while the commands are imported, before `stopping.stoppable` is in charge.
_show = sys.excepthook
sys.excepthook = lambda kind, *rest: None if kind is KeyboardInterrupt else _show(kind, *rest)
