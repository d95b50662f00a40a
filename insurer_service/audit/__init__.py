"""Audits a price that is charged today. docs/audit-method.md has the mathematics.

Start at `verdict.audit`, which gathers three findings and takes the worst verdict.

**The gap and its interval,** from end to end:

1. Before the fit, `columns` makes each row's premium and the residual of its claims at equal factors.
2. The TTP's `residual/audit_sums.py` adds those up by group, and `totals.group_totals` draws 500 errors of them.
   `evidence.group_audits` runs this step and the next.
3. Its `residual/group_audit.py` and `ratios.py` solve the residuals' totals for each group's cost ratio, and
   carry the errors over to it by linearisation.
4. `gaps` works out the gap on the estimate and on every draw. The draws' standard deviation gives an interval that
   is normal on the log scale. With an estimated keep probability, it spans the intervals at both ends of that range.
   Unless the spec gives the flat fee, it is the one that is kindest to the tariff.
5. `by_group` widens it for the number of groups and judges it by `rules`, and `findings` puts it into words.

**Direct use** takes the same path, with the price in place of the claims.

**The proxy effect** is in `proxy`, which reads the scaled prices of `prices`. `proxy_segments` says where it falls.

**What to do about a gap** is in `remedies`, which calls `drivers` and `alternatives`. Both read `policy_costs`.

`inferred` adds what an audit from names needs. `measures` has the figures for the report's appendix,
and `money` turns an overcharge into currency.
"""
