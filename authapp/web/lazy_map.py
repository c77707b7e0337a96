"""A URL map that compiles its rules when the first one is needed.

Compiling them is most of the time that it takes to add authapp to an app, and a command, a task worker or a test of
the app's own pages never needs them.
"""

import copy
import threading

from werkzeug.routing import Map, Rule, RuleFactory

from authapp.infra.threads import PerProcess


class LazyMap(Map):
    def __init__(self, *, merge_slashes: bool) -> None:
        # Every rule as it was written, such as "/static/<path:filename>".
        self.patterns: list[str] = []
        self._waiting: list[Rule] = []
        self._compiling = PerProcess(threading.Lock)
        super().__init__(merge_slashes=merge_slashes)

    def add(self, rulefactory: RuleFactory) -> None:
        for rule in rulefactory.get_rules(self):
            self.patterns.append(rule.rule)
            self._waiting.append(rule)

    def update(self) -> None:
        """Werkzeug calls this before it matches, builds or lists the rules."""
        if self._waiting:
            with self._compiling():
                while self._waiting:
                    # A copy, so that the rule can be added again if this is interrupted, as by a fork.
                    super().add(copy.copy(self._waiting[0]))
                    del self._waiting[0]
        super().update()
