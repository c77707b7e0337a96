"""What a user or an operator can set out to do. Each such function is a flow, and owns its transaction.

The JSON routes, the pages, the commands and the Python API all call these, so every caller meets the same checks.
"""
