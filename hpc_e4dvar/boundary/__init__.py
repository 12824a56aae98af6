"""The boundary with users' code, which may end the process, crash it, or never return.

`calls` records what is being called. `hooks` sets the traps that a dying process springs, and
`sentry` is the second process that speaks when this one cannot.
"""
