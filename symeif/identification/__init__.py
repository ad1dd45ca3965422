"""Restates a problem with hidden variables in the observed ones, exactly, or shows that it is not identified.

`restating` tries four ways. `premises` sorts the restrictions for all of them.

- `coarsening`, for data that are coarsened at random. `patterns` reads the observation map. `graphoid` proves
  independences, from which `kernels` finds restrictions on the observed law; `witness` shows that there are no others.
  `functionals` rewrites the parameter, and `carrying` the remaining restrictions.
- `unmixing`, for finitely many hidden `strata`.
- `causes`, for a censored time with competing causes. It shares `averaging` with the last.
- `stages`, for one of these after another.

`miniature` tries what they find against its definition. It and `directions` explain a failure, and `at_law` checks
positivity at a law.
"""

from .at_law import as_observed
from .for_users import candidate_in_observed, for_data
from .miniature import refuse_if_typical
from .restated import Restated
from .restating import restate

__all__ = ["Restated", "as_observed", "candidate_in_observed", "for_data", "refuse_if_typical", "restate"]
