"""The private release: the only reader of a private set, its noise, and its ledger.

**The promise.** Two uploads are neighbours if one person's value differs, or is absent from one of them. All that the
insurer ever receives from a private set is (ε, 10⁻⁶)-differentially private, whatever it sends.

Given the set's levels, an upload stores each person's value from their own rows alone, so the stored sets are
neighbours too. Levels that are quantiles are chosen privately, and charged to the ledger: `custody/private_edges.py`.

**The argument.**

1. `measure.PrivateMeasure` is the only thing that a fit gets from a private set, beside the level names and the
   keep probability, which are public. All else that a fit does, refusals included, follows from what the insurer
   sent and from what *measure* returned, so it tells nothing more.
2. `mechanism.bounded_sums` adds up each person's rows, and turns the result into whole numbers with a norm of at most
   GRID, whatever it was. That norm takes in their coordinates on a large factor's levels, which are kept sparse.
   A person adds that vector to the sum of their stored level, or to none. Between neighbours
   the sums therefore differ in at most two levels, by at most √2 · GRID in all. On a cluster, a person's rows
   are all on one shard, which bounds them; `sharded` adds up the shards' whole numbers before any noise is drawn.
   On a set of names, a person adds their vector to every level, times the weights of their class. The vector is first
   divided by STEPS toward zero, and the weights are whole numbers. Any two people's weights, or one's and none, are at
   most √2 · STEPS apart: `noise/classes.py` checks that for fixed weights, and inferred probabilities are non-negative
   and add up to STEPS. So the sums again differ by at most √2 · GRID, whatever name a person has.
3. `mechanism.add_noise` adds OpenDP's exact discrete Gaussian, and OpenDP confirms that this is ρ-zCDP (Canonne,
   Kamath and Steinke) for the ρ that the call is charged. No floating-point number depends on a stored value
   before the noise is in.
4. The ρ of calls add up, also where each query and each ρ is chosen from earlier answers, as long as the total has a
   fixed limit (Feldman and Zrnic's filter). `ledger` holds that limit: the ρ that OpenDP converts to the set's ε.
5. `ledger` stores every draw before anything can depend on it, and a fit's spending with its first draw. A retry or
   a repeat reads the stored draws, so nobody can average the noise away. All of a fit's draws are of one state of
   the set. A fit fails if that state has passed, which depends on the custodian's calls and not on whom they named.

docs/security.md lists what the promise leaves out.
"""
