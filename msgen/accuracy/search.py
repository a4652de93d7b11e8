"""The search for the cheapest settings that reach an accuracy, with one scheme in space.

Each round runs a pilot of the candidate that promises the cheapest run, and predicts from its errors the
cells and the steps of the next. Every refinement has a limit, at which the search ends with its cause. It
reads no clock, so a seed always leads to the same choice.
"""

from math import inf, log, prod

import numpy as np

from msgen.accuracy import causes
from msgen.accuracy.candidates import Candidate, candidates
from msgen.accuracy.causes import Unreachable
from msgen.accuracy.cells import MOST_IF_SLOW, Cells, Grids
from msgen.accuracy.goals import Chaos, Errors, Goal, WhiteNoise
from msgen.accuracy.pilots import Extent, Pilot, Settings, Task
from msgen.accuracy.steps import LONGEST_LEAP, StepCounts, Track
from msgen.errors import InputError, StepWarning, category_of
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.convergence.breakdown import Breakdown, Cause, breakdown, work_of
from msgen.runtime.observing.aliasing import tells_of_a_miss
from msgen.runtime.observing.resolution import Resolution
from msgen.runtime.plan import RunPlan
from msgen.runtime.request import Request
from msgen.schemes.scheme import SpaceScheme

_MOST_PILOTS = 60
_FIRST_STEPS = 16
_AIM = 0.8  # of the error that the step may have
# The shares of the accuracy at which the grid's error is aimed, and beyond which the grid is refined.
_FOURIER_SHARES = (0.25, 0.45)
_CELL_SHARES = (0.35, 0.55)
_MOST_SOUND = 0.75  # the share of a pilot's members that must not fail
_FOR_VELOCITIES = 30  # how many times as long a run may take, so that its velocities have the accuracy too
_RIVALRY = 5  # a candidate whose guessed cost is more than so many times the first one's is no rival
# Costs are counted in steps of Split() at one point of one member, which take a few nanoseconds.
_OF_MEMBER = 15_000  # beside its steps
_OF_PILOT = 5e6  # beside its members
_WORTH_A_RIVAL = 2.5e7  # the steps of a whole run
_OF_FALLBACK = 10  # times the cost of a step
# A pilot whose success is in doubt may cost so much for each batch, or so many times the first pilot.
_BUDGET = 1e9
_LONGEST_PILOT = 2000
_OF_BREAKDOWN = 1.5e9


class Search:
    """`run` returns the pilot of the chosen settings. `goal` then says how its errors were judged."""

    def __init__(self, task: Task, space: SpaceScheme | None, counts: StepCounts, has_fallback: bool) -> None:
        self._task = task
        self._counts = counts
        self._has_fallback = has_fallback  # whether cells may take over from this Fourier grid
        self._grids = Grids(task, space)
        self._waiting = candidates(task.model, space, task.accuracy)
        self._entered: list[Candidate] = []
        self._tracks: list[Track] = []
        self._rivals_left = 2
        self.goal = Goal(task.accuracy)
        self.nearest: tuple[float, Pilot] | None = None  # the least error so far, with its pilot
        self._best: Pilot | None = None  # the cheapest that has reached the accuracy
        self._last: Pilot | None = None
        self._fine_enough: dict[Cells, float] = {}  # with the error that each was found to have
        self._budget = 0.0
        self._members = 1
        self._checked = 1
        self._shrinks_left = 2
        self._useless = 0  # pilots in a row that were not informative
        self._suspects_chaos = False

    def run(self) -> Pilot:
        self._begin()
        return self._with_velocities(self._cheapest(inf))

    def _with_velocities(self, pilot: Pilot) -> Pilot:
        """Go on from a pilot whose fields have the accuracy, until their velocities have it too.

        A velocity may be too rough for that, as that of a plucked string is. The goal then warns of it.
        """
        if pilot.estimate.with_velocities is None or self.goal.of_means or not self.goal.judges_grid:
            return pilot
        self.goal.judges_velocities = True
        settings = pilot.settings
        if self.goal.errors(pilot).total <= self._task.accuracy:
            return pilot
        self._best = None
        self._rivals_left = 0
        self._tracks = [Track(settings.schemes, settings.steps, settings.steps)]
        self._grids.start_again(settings.cells)
        try:
            return self._cheapest(_FOR_VELOCITIES * self._cost_of(pilot))
        except Unreachable:
            return pilot

    def _cheapest(self, most: float) -> Pilot:
        """Return the cheapest pilot that reaches the goal. A member's run may cost so much at most."""
        for _ in range(_MOST_PILOTS):
            track = min(self._tracks, key=self._promise)
            if self._best is None and self._promise(track) > most:
                raise Unreachable("It would cost too much.")
            if self._best is not None and not self._is_worth_trying(track):
                return self._best
            try:
                self._round(track)
            except InputError as refusal:
                if not self._grids.change_parity():
                    self._give_up(track, refusal, self._waiting)
            except Unreachable:
                if self._best is None:
                    raise
                self._tracks.remove(track)
            if self._best is not None and not self._tracks:
                return self._best
        if self._best is None:
            raise Unreachable(f"The errors of {_MOST_PILOTS} pilots did not settle.")
        return self._best

    def _begin(self) -> None:
        """Find the first candidate that takes the problem, and the first grid."""
        grids = self._grids
        self._enter(self._waiting[0], _FIRST_STEPS)
        probes = [grids.cells] if grids.is_fixed else grids.probes()
        for cells in probes:
            plan = self._first_plan(cells)
            target = self._shares[0] * self._task.accuracy
            if grids.is_fixed or grids.start_from(plan, target, cells == probes[-1]):
                break
        self._members = len(plan.ensemble)
        is_rough = self._task.has_white_noise or _starts_rough(plan)
        kind = WhiteNoise if self._task.has_white_noise else Goal
        self.goal = kind(self._task.accuracy, judges_grid=not (grids.is_fixed and is_rough))

    def _first_plan(self, cells: Cells) -> RunPlan:
        while True:
            track = self._tracks[0]
            try:
                return self._task.plan(Settings(track.schemes, cells, track.steps))[0]
            except InputError as refusal:
                self._give_up(track, refusal, self._waiting)

    def _enter(self, schemes: Candidate, steps: float, needed: float | None = None) -> None:
        self._waiting.remove(schemes)
        self._entered.append(schemes)
        first = self._counts.at_least(steps)
        self._tracks.append(Track(schemes, first, needed or first))

    def _give_up(self, track: Track, error: Exception, successors: list[Candidate]) -> None:
        """Drop a candidate. If it was the last in the running, a successor enters, or the error is raised."""
        self._tracks.remove(track)
        if self._tracks or self._best is not None:
            return
        if isinstance(error, InputError):  # more stages would be refused alike
            successors = [each for each in successors if type(each.time) is not type(track.schemes.time)]
        if not successors:
            raise error
        self._enter(successors[0], max(_FIRST_STEPS, track.steps / LONGEST_LEAP))

    @property
    def _shares(self) -> tuple[float, float]:
        return _FOURIER_SHARES if self._grids.is_fourier else _CELL_SHARES

    # What runs cost

    @property
    def _is_large(self) -> bool:
        """Whether the run costs more than a pilot."""
        return self._members >= 10 * self._checked

    def _cost_of(self, pilot: Pilot) -> float:
        """Return the cost of one member's run at a pilot's settings."""
        settings = pilot.settings
        steps = settings.steps * (_OF_FALLBACK if pilot.is_slow else 1)
        return self._cost(settings.schemes, settings.cells, steps)

    def _cost(self, schemes: Candidate, cells: Cells, steps: float) -> float:
        """Return the cost of one member's run, with the handicap of its scheme."""
        points = prod(cells) * getattr(schemes.space, "stages", 1)
        beside_steps = _OF_MEMBER + 30 * points if cells else 30
        return points * steps * schemes.cost * schemes.handicap + beside_steps

    def _promise(self, track: Track) -> float:
        return self._cost(track.schemes, self._grids.cells, self._counts.at_least(track.needed))

    def _is_worth_trying(self, track: Track) -> bool:
        """Tell whether one more pilot may save more than it costs, now that some settings are known to do."""
        assert self._best is not None
        known = self._cost_of(self._best)
        promised = self._promise(track)
        saving = self._members * (known - promised)
        return promised < 0.8 * known and saving > 1.5 * (6 * self._checked * promised + _OF_PILOT)

    def _admit_rival(self) -> None:
        """Let one more scheme compete, if the run is long enough to repay its pilots and its compilation."""
        leader = min(self._tracks, key=self._promise)
        if not (self._rivals_left and self._is_large and leader.measured):
            return
        schemes = leader.schemes
        stepping = self._members * (self._promise(leader) - self._cost(schemes, self._grids.cells, 0))
        # Most solutions change several times over in their span, which makes an accuracy harder to reach.
        harder = self._task.accuracy / 30
        limit = _RIVALRY * schemes.guessed_cost(harder)
        methods = {type(track.schemes.time) for track in self._tracks}
        rivals = [each for each in self._waiting if each.guessed_cost(harder) <= limit]
        if stepping < 5 * _WORTH_A_RIVAL:  # another number of stages gains little
            rivals = [each for each in rivals if type(each.time) not in methods]
        if stepping < _WORTH_A_RIVAL or not rivals:
            return
        rival = min(rivals, key=lambda r: (type(r.time) in methods, r.handicap, r.guessed_cost(harder)))
        self._rivals_left -= 1
        # It is first tried where it would cost half as much, or with fewer steps if those are many.
        even = leader.needed * schemes.cost * schemes.handicap / (rival.cost * rival.handicap)
        self._enter(rival, min(even / 2, max(even / LONGEST_LEAP, _FIRST_STEPS * 4)), even / 2)

    # One round

    def _round(self, track: Track) -> None:
        plan, request = self._plan_without_misses(track)
        settings = Settings(track.schemes, self._grids.cells, track.steps)
        self._check_budget(settings, plan)
        pilot = Pilot(settings, plan, request, self._extent(track))
        self._last = pilot
        self._checked = max(len(pilot.check.rows), min(plan.job.kernel.batch, 8))
        self._leave_out_rare_failures(pilot)
        errors = self.goal.errors(pilot)
        if not pilot.measures_grid:
            errors = errors._replace(grid=self._fine_enough[settings.cells])
        errors = errors._replace(grid=max(errors.grid, self._grids.least_error(settings.cells)))
        if pilot.measures_grid and errors.total < (self.nearest[0] if self.nearest else inf):
            self.nearest = (errors.total, pilot)
        if not self.goal.is_informative(errors):
            self._after_useless(track, pilot)
            return
        self._useless = 0
        is_reached = errors.total <= self._task.accuracy
        is_cheapest = self._best is None or self._cost_of(pilot) < self._cost_of(self._best)
        if is_reached and is_cheapest and pilot.is_whole:
            self._best = pilot
        expected_of_grid = self._choose_cells(pilot, errors) if pilot.measures_grid else errors.grid
        if errors.grid <= self._shares[1] * self._task.accuracy:
            self._fine_enough[settings.cells] = errors.grid
        self._choose_steps(track, pilot, errors, expected_of_grid)
        if self._tracks:
            self._admit_rival()

    def _leave_out_rare_failures(self, pilot: Pilot) -> None:
        """Judge by the other members, if a few go on failing although far shorter steps were tried.

        A blow-up has been looked for by then. The run will warn of the members that fail in it.
        """
        is_sound = pilot.estimate.is_sound
        if _MOST_SOUND <= is_sound.mean() < 1 and (self.goal.accepts_failures or self._useless >= 3):
            self.goal.accepts_failures = True
            pilot.estimate = pilot.estimate.only(is_sound)

    def _extent(self, track: Track) -> Extent:
        """A pilot that is expected to reach the accuracy is a whole check. The others can be less."""
        if self.goal.of_means:
            return Extent.MEANS
        if track.measured and track.steps >= track.needed:
            return Extent.WHOLE
        is_rival = len(self._tracks) > 1 or self._best is not None
        return Extent.STEP if is_rival and self._grids.cells in self._fine_enough else Extent.SCOUTS

    def _check_budget(self, settings: Settings, plan: RunPlan) -> None:
        """End the search before a very long pilot, unless the errors are known to fall as they should."""
        work = work_of(plan) * settings.steps
        self._budget = self._budget or max(_BUDGET, _LONGEST_PILOT * work)
        last = self._last
        if last is None or work <= self._budget:
            return
        if self._useless:
            raise causes.of_no_convergence(self._task, last, self._grids, self._task.problem.t_end)
        if self._grids.kink or self._grids.slow_order(last.settings.cells):
            raise causes.of_slow_grid(self._task, last, self._grids, self.goal.errors(last).total)

    def _plan_without_misses(self, track: Track) -> tuple[RunPlan, Request]:
        """Refine until the points and steps miss nothing of the formulas, as two pilots could alike."""
        grids = self._grids
        make = self._task.plan_for_means if self.goal.of_means else self._task.plan
        while True:
            plan, request = make(Settings(track.schemes, grids.cells, track.steps))
            misses = list(filter(tells_of_a_miss, plan.job.setup.warnings))
            in_time = [miss for miss in misses if category_of(miss) is StepWarning]
            in_space = [miss for miss in misses if miss not in in_time]
            if in_space and not grids.is_fixed:
                if grids.points(grids.cells) >= MOST_IF_SLOW[grids.dimension]:
                    raise Unreachable(in_space[0])
                grids.grow(1.5)
            elif in_time and not self._counts.is_last(track.steps):
                if track.steps > track.most_steps(0, prod(grids.cells)):
                    raise Unreachable(in_time[0])
                track.too_few = track.steps
                track.steps = self._counts.at_least(2 * track.steps)
                track.needed = max(track.needed, track.steps)
            else:
                return plan, request

    def _choose_cells(self, pilot: Pilot, errors: Errors) -> float:
        """Choose the next grid, and return the error that it is expected to have."""
        grids = self._grids
        accuracy = self._task.accuracy
        cells = pilot.settings.cells
        aim, most = (share * accuracy for share in self._shares)
        if self._counts.is_last(pilot.settings.steps) and errors.step < accuracy:
            most = accuracy - errors.step
            aim = min(aim, most / 2)
        # A long step makes fine scales of its own, which look like an error of the grid.
        is_genuine = errors.grid > errors.step / 30
        if grids.is_fixed:
            if errors.grid > 0.95 * accuracy and errors.step < errors.grid:
                raise causes.of_given_cells(self._task, pilot, errors.grid)
            return min(errors.grid, 0.9 * accuracy) if is_genuine else min(errors.grid, aim)

        order = 1.0 if self._task.has_white_noise else None
        if errors.grid > most and errors.total > accuracy and is_genuine:
            grids.cells = grids.predicted(pilot, errors.grid, aim, order)
            is_slow = self._has_fallback and grids.slow_order(cells) and max(grids.cells) > 512
            if is_slow or grids.is_hopeless(cells, 2 * aim, order):
                raise causes.of_slow_grid(self._task, pilot, grids, errors.grid)
            return aim
        if errors.grid < aim / 3 and errors.step < 0.03 and self._shrinks_left and not self.goal.of_means:
            fewer = tuple(map(min, grids.predicted(pilot, errors.grid, aim), cells))
            if prod(fewer) < 0.85 * prod(cells) and grids.least_error(fewer) <= aim:
                self._shrinks_left -= 1
                grids.cells = fewer
                return aim
        return min(errors.grid, most)

    def _choose_steps(self, track: Track, pilot: Pilot, errors: Errors, expected_of_grid: float) -> None:
        accuracy = self._task.accuracy
        steps = pilot.settings.steps
        allowed = accuracy - expected_of_grid
        if pilot.is_slow:
            track.too_few = max(track.too_few, 2 * steps)
        is_of_means = isinstance(self.goal, WhiteNoise)
        track.predict(steps, errors.step, _AIM * allowed, order=2.0 if is_of_means else None)
        # Fewer steps are tried only if the run is far longer than its pilots.
        saves_little = is_of_means or track.needed > 0.8 * steps or not self._is_large
        if errors.step <= allowed and saves_little and not pilot.is_slow:
            track.needed = steps
        track.steps = self._counts.at_least(min(track.needed, LONGEST_LEAP * steps))
        if errors.step <= allowed:
            return

        if self._counts.is_last(steps):
            is_ruled_by_step = errors.step > max(accuracy, errors.grid)
            if is_ruled_by_step or self._grids.cells == pilot.settings.cells:
                self._give_up(track, causes.of_given_steps(self._task, pilot), self._of_higher_order(track))
            return
        points = prod(pilot.plan.job.contents.shape)
        needed = track.projected(steps, allowed)
        is_tried = steps >= 500 and len(track.measured) > 1
        if is_tried and needed > track.most_steps(steps, points) and not self._counts.only:
            if self._turns_to_chaos(track, pilot, least=1e3):
                return
            error = causes.of_slow_steps(self._task, pilot, self._grids, track, needed)
            self._give_up(track, error, self._faster_than(track, steps))

    def _faster_than(self, track: Track, steps: int) -> list[Candidate]:
        """Return the candidates that may converge faster than one which is too slow."""
        schemes = track.schemes
        if (track.measured_order(steps, 3.5) or 0) > 0.7 * schemes.strong_order:
            return [each for each in self._waiting if each.strong_order > schemes.strong_order]
        if schemes.strong_order < 1 or (self._grids.kink and not schemes.time.is_implicit):
            return []
        return self._of_the_other_kind(schemes)

    def _of_the_other_kind(self, schemes: Candidate) -> list[Candidate]:
        """Return the explicit candidates for an implicit one and the reverse, unless they have had a turn.

        Either kind can fall short of its order where the other does not. An explicit step does so on a stiff
        term. An implicit one does so on the fast waves of rough data, which the explicit ones turn exactly.
        """
        is_implicit = schemes.time.is_implicit
        if any(each.time.is_implicit != is_implicit for each in self._entered):
            return []
        others = [each for each in self._waiting if each.time.is_implicit != is_implicit]
        return sorted(others, key=lambda each: each.handicap)

    def _of_higher_order(self, track: Track) -> list[Candidate]:
        """Return the candidates that may do better at the same step, the most accurate first."""

        def orders(schemes: Candidate) -> tuple[float, float]:
            return schemes.strong_order, schemes.drift_order

        own = orders(track.schemes)
        better = [each for each in self._waiting if any(np.greater(orders(each), own))]
        better.sort(key=lambda each: (each.handicap, -each.drift_order))
        return better or self._of_the_other_kind(track.schemes)

    # Pilots that say nothing of the last time

    def _after_useless(self, track: Track, pilot: Pilot) -> None:
        """Refine whichever of the step and the grid went wrong first, unless the solution is at fault."""
        grids = self._grids
        steps = pilot.settings.steps
        of_step, of_grid = self.goal.along_time(pilot)
        is_bad = ~(np.maximum(of_step, of_grid) < 0.1)
        judged = self.goal.judged(pilot)
        first_judged = judged[is_bad[judged]][0] if is_bad[judged].any() else judged[-1]
        last_good = np.flatnonzero(~is_bad[:first_judged])[-1]
        step_is_bad = not (of_step[last_good + 1] < 0.03 and grids.cells)
        grid_went_first = of_grid[last_good] > max(of_step[last_good], self._task.accuracy)
        grid_is_bad = bool(grids.cells) and (not step_is_bad or grid_went_first)
        if not step_is_bad and np.isinf(of_grid[last_good + 1]):
            step_is_bad = True  # only the finer grid failed, for which this step may be too long
            grid_is_bad = grid_went_first

        is_alone = len(self._tracks) == 1 and self._best is None
        if is_alone:
            self._useless += 1
            if self._useless >= 2 and self._turns_to_chaos(track, pilot, self._hopeless_amplification(track)):
                return
            if self._useless % 3 == 0:
                self._look_for_breakdown(pilot)

        time = pilot.estimate.times[last_good + 1]
        if grid_is_bad and grids.is_fixed and not step_is_bad:
            raise causes.of_given_cells(self._task, pilot, inf)
        if grid_is_bad and not grids.is_fixed and grids.cells == pilot.settings.cells:
            if grids.points(grids.cells) >= MOST_IF_SLOW[grids.dimension]:
                raise causes.of_no_convergence(self._task, pilot, grids, time)
            grids.grow(2 if grids.dimension == 1 else 1.5)
        if not step_is_bad:
            return
        if self._counts.is_last(steps):
            self._give_up(track, causes.of_given_steps(self._task, pilot), self._of_higher_order(track))
            return
        if steps > track.most_steps(0, prod(pilot.plan.job.contents.shape)) and not self._counts.only:
            raise causes.of_no_convergence(self._task, pilot, grids, time)
        track.too_few = steps
        has_worked = bool(track.measured)
        track.steps = self._counts.at_least((2 if has_worked else 4) * steps)
        track.needed = max(track.needed, 1.5 * steps if has_worked else track.steps)
        if has_worked:
            track.steps = min(track.steps, self._counts.at_least(track.needed))

    def _hopeless_amplification(self, track: Track) -> float:
        """Return the amplification that no step makes up for. Noise leaves more error than round-off."""
        least_error = 1e-12 if track.schemes.strong_order >= 2 else 1e-7
        return float(np.clip(self._task.accuracy / least_error, 1e3, 1e9))

    def _turns_to_chaos(self, track: Track, pilot: Pilot, least: float) -> bool:
        """Judge by means from now on, if the equations magnify small changes so many times.

        An unstable scheme magnifies them too. But it fills the finest scales, or stops at a shorter step.
        """
        cells = pilot.settings.cells
        has_failed = not np.isfinite(pilot.estimate.by_step).all() or np.isinf(pilot.estimate.by_grid).any()
        is_unresolved = pilot.tails is not None and pilot.tails.beyond(cells) > 0.02 and self.goal.judges_grid
        if self.goal.of_means or has_failed or is_unresolved:
            return False
        amplification = pilot.amplification()
        was_suspected = self._suspects_chaos or bool(track.measured)
        self._suspects_chaos = amplification[-1] > least
        if not (self._suspects_chaos and was_suspected):
            return False
        self.goal = Chaos(self._task.accuracy, self.goal.judges_grid, pilot.estimate.times, amplification)
        self.nearest = None
        self._useless = 0
        track.measured.clear()
        track.too_few = 0
        track.steps = track.needed = pilot.settings.steps
        return True

    def _look_for_breakdown(self, pilot: Pilot) -> None:
        """End the search if the worst member blows up or outgrows every grid, or go to one that holds it."""
        if self._suspects_chaos:
            return
        estimate = pilot.estimate
        is_bad = ~(np.fmax(estimate.by_step, np.nan_to_num(estimate.by_grid, posinf=inf)) < 0.1)
        is_bad |= np.isnan(estimate.by_step)
        if len(is_bad) < len(pilot.check.rows):
            return  # the worst have been left out
        row = pilot.check.rows[int(is_bad.sum(axis=1).argmax())]
        work = max(_OF_BREAKDOWN, 10 * work_of(pilot.plan) * pilot.settings.steps)
        found = breakdown(pilot.plan, row, work)
        if found is None or found.cause is Cause.STEP:
            return
        if found.cause is not Cause.GRID:
            raise Unreachable(found.text, is_final=True)
        if self._grids.is_fixed or not (found.is_resolved or self._may_be_resolved(found)):
            raise Unreachable(found.text)
        self._grids.grow(1, at_least=found.fates[-1].cells)

    def _may_be_resolved(self, found: Breakdown) -> bool:
        """Tell whether grids that gain time as the last one did would reach the end within the limit."""
        before, last = found.fates[-2:]
        room = log(MOST_IF_SLOW[self._grids.dimension] / self._grids.points(last.cells))
        refinements = room / log(last.cells[0] / before.cells[0])
        return last.time + refinements * (last.time - before.time) >= self._task.problem.t_end


def _starts_rough(plan: RunPlan) -> bool:
    """Tell whether the initial data are rough on purpose. A noise too fine for the grid is not that."""
    observer = plan.setup_of(range(1)).observe
    if not observer.resolution.on_purpose:
        return False
    return bool(Resolution.of(plan.job.kernel.structure).unresolved(Frame.first(observer.auxiliaries)))
