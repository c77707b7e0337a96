"""One file for each thing a user or an operator can intend. A flow owns its transaction.

JSON routes, pages and commands all call these, so every way in has the same checks.
"""
