"""How an estimate is stored together with its uncertainty.

An array of shape (1 + draws, ...) has the estimate in row 0. Each later row is the estimate plus one random draw of
its error. An array of shape (draws, ...) that is named `errors` has the errors alone.
"""

ESTIMATE = 0
EACH_DRAW = slice(1, None)
