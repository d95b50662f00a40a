"""The audit of a price that is charged today. Start reading at `verdict.audit`; docs/audit.md has the method.

Before the fit, `columns` makes what the TTP adds up by group. After it, `by_group` judges the gap and direct use,
`proxy` measures the proxy effect, and `remedies` finds the drivers of a gap and the alternatives to it.
"""
