"""The residual estimator, which is the default, and the evidence that the insurer receives with its fit.

This package never sees the stored reports S. It has the insurer's rows, which are public, and a function *measure*
that adds up a vector for each person by their stored level. docs/method.md has the mathematics.

**Symbols.** x̃ is a row's rating factors, y its claims, v its exposure and m its flexible unaware price. The propensity
p_d is the chance of group d given x̃, and g is the chance of having a record. Q is the noise matrix, and ψ = Q⁻¹ e is a
person's debiased report. δ is the groups' differences on the link scale, μ_d is the best estimate (or head) of group
d, and P* is the pricing distribution.

**To follow a fit,** read in this order:

1. `estimation.ResidualFit` names the steps. On a private set, `private_fit` calls it.
2. `membership` measures the first sum and solves it for p, helped by any `populations`.
3. `differences` measures the second sum and solves it for δ. `centring`, `capping` and `whitening` prepare that sum,
   and `moments` is the solver of both, with `jacobian` and `sandwich`.
4. `heads` turns p and δ into a tariff.
5. `evidence` assembles the answer, with `effect`, `proxies`, `by_group` and `territory_mix`. `inferred` adds
   what a set of names needs.

**To follow an audit's gap and its interval,** start at the overview in `insurer_service/audit/__init__.py`. The TTP's
part is `audit_sums`, which measures the totals through `totals`, and then `group_audit`, which solves the equations
in `ratios`.
"""
