"""The Gauss-Newton step of a long horizon, in time that grows only as the horizon does.

Eliminating the predictions leaves a dense Hessian in the inputs. Keeping them and their multipliers
as unknowns, step by step, leaves a banded system instead:

    [ R  0   B' ] [ change of plan       ]     [ gradient ]
    [ 0  Q  -A' ] [ change of prediction ] = - [ 0        ]
    [ B -A   0  ] [ multipliers          ]     [ 0        ]

R and Q come from the weights. A d(prediction) = B d(plan) is the model, linearised at each stage.
"""

import numpy as np
from scipy.linalg.lapack import dgbsv

from edlmpc_ros.control.box import search_faces
from edlmpc_ros.control.problem import Problem
from edlmpc_ros.control.rollout import Rollout, Stages
from edlmpc_ros.control.subproblem import Step
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.linear import LinearModel

# What a column of the band costs, alone and for each entry of its width squared. The unit is one
# multiplication of the dense form, which runs far nearer to the processor's peak.
_COLUMN_COST = 3000
_BAND_COST = 8


class BandedSubproblem:
    """Solves under the input limits alone, and declines where another limit would bind."""

    def __init__(self, problem: Problem, stages: Stages) -> None:
        self._problem, self._stages = problem, stages
        variables, length = problem.variables, stages.length
        size = variables.size
        # Unknowns lie step by step. With each step's multipliers first the band is narrowest.
        steps = np.arange(length) // problem.model.output_count
        place = np.argsort(np.argsort(np.r_[steps, variables.step, steps], kind="stable"))
        multipliers, self._plan, self._prediction = np.split(place, [length, length + size])
        self._order = len(place)

        moves = variables.sparse_move_hessian(problem.move_weight)
        self._entries = np.flatnonzero(stages.columns < length + size)
        equations = np.r_[multipliers, multipliers[stages.rows[self._entries]]]
        unknowns = np.r_[self._prediction, self._plan][
            np.r_[:length, stages.columns[self._entries]]
        ]
        self._rows = np.r_[self._plan[moves.row], self._prediction, equations, unknowns]
        self._columns = np.r_[self._plan[moves.col], self._prediction, unknowns, equations]
        self._weights = np.r_[moves.data, problem.output_weight]
        self._own_slopes = np.full(length, -1.0)
        self._width = int(np.abs(self._rows - self._columns).max())
        # LAPACK's band storage, by columns, with room for the pivoting.
        self._height = 3 * self._width + 1
        self._places = self._columns * self._height + 2 * self._width + self._rows - self._columns
        self._diagonal = self._plan * self._height + 2 * self._width
        self._by_plan = np.flatnonzero(np.isin(self._rows, self._plan))
        self._plan_row = np.searchsorted(self._plan, self._rows[self._by_plan])

    def pays(self, affine: bool) -> bool:
        """Tell whether measured costs put this ahead of the dense form."""
        size = len(self._plan)
        dense = (self._stages.length + size) * size**2
        banded = self._order * (_COLUMN_COST + _BAND_COST * self._width**2)
        # An affine prediction has its dense Jacobian already.
        return banded * (3 if affine else 1) < dense

    def solve(
        self, plan: Array, prediction: Array, error: Array, pull: Array, anchor: Array
    ) -> Step | None:
        """Return the step, or None. `error` and `pull` are half of dJ/dprediction and dJ/dplan."""
        problem, limits = self._problem, self._problem.limits
        gradient = pull + self._stages.pull_back(error)
        slopes = self._stages.slopes[self._entries]
        model = (self._own_slopes, slopes)
        values = np.concatenate((self._weights, *model, *model))
        by_plan = values[self._by_plan]
        solution = np.empty(self._order)

        def face(fixed: Array, step: Array) -> "Array | None":
            # The row of a fixed input just states its value.
            values[self._by_plan] = np.where(fixed[self._plan_row], 0.0, by_plan)
            band = np.bincount(self._places, values, self._order * self._height)
            band[self._diagonal[fixed]] = 1.0
            right = np.zeros(self._order)
            right[self._plan] = np.where(fixed, step, -gradient)
            band = band.reshape(self._order, self._height).T
            _, _, found, failed = dgbsv(self._width, self._width, band, right, overwrite_ab=True)
            if failed:
                return None
            solution[:] = found
            np.copyto(step, found[self._plan], where=~fixed)
            terms = by_plan * found[self._columns[self._by_plan]]
            return gradient + np.bincount(self._plan_row, terms)

        found = search_faces(face, gradient, limits.lower - plan, limits.upper - plan)
        if found is None:
            return None
        change, outputs = found[0], solution[self._prediction]
        target = np.clip(plan + change, limits.lower, limits.upper)
        if not problem.allows(target, anchor, prediction + outputs):
            return None
        moves = problem.variables.moves(change, np.zeros_like(anchor))
        promised = (problem.output_weight * outputs) @ outputs + problem.move_weight @ moves**2
        return Step(change, gradient, promised)


def banded_if_faster(problem: Problem, rollout: Rollout) -> BandedSubproblem | None:
    """Return the banded form where it is allowed, regular and the faster one."""
    if problem.settings.qp_solver != "auto" or not problem.move_weight.all():
        return None
    # A linear model's Hessian never changes, so the dense form's factors are used again.
    if isinstance(problem.model, LinearModel):
        return None
    banded = BandedSubproblem(problem, rollout.stages)
    return banded if banded.pays(rollout.affine) else None
