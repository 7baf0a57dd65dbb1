"""Every constant of the search, in one frozen record. It imports no torch.

Distances are shares of the inputs' ranges, as a root mean square. d is the number of inputs. The
ablation in the manual switches mechanisms off through these fields.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The runs of one fit.
    most_runs: int = 200  # of a fidelity: half near the best, and half spread over the rest
    fewest_runs: int = 3  # of each output at each fidelity, even if the step does not need them
    local_runs: float = 1.5  # target runs for each weight of a quadratic; sources get twice that
    local_width: float = 2.5  # of a local fit's box, in mean distances of its runs from the centre
    sloped_runs: float = 6.0  # stands for those weights, if gradients settle them with fewer runs
    most_slopes: int = 360  # of each output: a fit's time grows as the cube of its rows
    focus: bool = True  # runs are fitted less closely, the further they are from what matters
    uninformative: float = 1e6  # noise, over the outputs' size, at which a placeholder says nothing

    # Warps and sources, and the choice among them. Margins are in log density.
    log_poles: tuple[float, ...] = (1.0, 0.1)  # in median gaps beyond the best run
    limit_widths: tuple[float, ...] = (1.0, 0.03)  # linear within these median distances of a limit
    aligned: bool = True  # for a warp, sources are brought to the target's units, so it suits all
    survey_margin: float = 1.2  # for each run of a survey, since it makes the best well a spike
    source_margin: float = 1.0  # what each source must gain: it has to earn its place
    runs_to_judge: int = 3  # of the target, beyond d, before a source can be found useless
    fewest_to_judge: float = 6  # and at least these: anything fits an initial design's four
    far_behind: float = 12.0  # a candidate that loses by this much sits out for so many runs
    rest: int = 3

    # Inference. A warm start can be stuck in an old mode, so it is dropped as the runs grow.
    cold_growth: float = 1.2
    slow_growth: float = 1.5  # that factor where each fit is slow, or a run changes it little
    mode_tolerance: float = 0.05  # in log density: a mode found more finely chooses no better run
    cold_steps: int = 25
    warm_steps: int = 6
    draws: int = 32  # enough to rank points, and a criterion's cost grows with them
    settled_draws: int = 12  # once the target has so many runs for each hyperparameter
    runs_to_settle: int = 3
    many_runs: int = 160  # past these, each draw is slow, and one more run hardly moves them
    fewest_draws: int = 4
    refit_growth: float = 1.07  # so then, draws are kept until the runs have grown by this factor
    nuts_warmup: int = 40  # of its one chain, when cold

    # The policy.
    regions: bool = True  # some steps keep to a trust region
    restarts: bool = True  # a basin that has converged is left for others
    ending: float = 0.2  # the last share of a budget, which is too little for another basin
    last_runs: int = 2  # these can teach no later run, so they keep to the trust region
    bold: float = 3.0  # widens EI's std at some noisy steps, where an input can look flat by chance
    bold_every: int = 3
    survey_inputs: float = 2.2  # with so many, every other step is a survey; with more, far fewer
    horizon: int = 25  # with fewer target runs left, exploring pays less, so EI's std shrinks
    narrowest: float = 0.3  # down to this share
    crowded: float = 2e-4  # only EI is trusted to know that so short a step is worth a run
    most_tries: int = 3  # of a point that fails, when nothing else is left

    spacing: float = 0.2  # between runs under way, in radii of the best run's trust region,
    spaced_radius: float = 0.05  # or of this, if it is less

    # Trust regions and basins.
    least_radius: float = 1e-4
    region_runs: int = 2  # the fewest neighbours of its centre, however much their gradients tell
    sloped_reach: float = 2.0  # widens it then: so few runs would shrink it in any curved valley
    reopened_radius: float = 0.25  # until enough runs have followed a revision
    short_step: float = 0.005  # a basin has converged once a step this short changes the objective
    small_gain: float = 1e-3  # by less than this share of its spread
    sloped_gain: float = 1e-6  # with gradients: gains then vanish at an optimum, not in a valley
    scouted_step: float = 0.03  # a source can scout the next basin, so with one a longer step does
    restart_step: float = 0.02  # and so it does in a basin that is not the best,
    restart_gain: float = 0.05  # where the gain is this share of what it lacks
    resolved_runs: int = 3  # within the least radius of the best, after which more gain nothing
    on_a_limit: float = 1e-7  # that radius with constraints: at a limit the objective has a slope
    one_basin: float = 0.1  # runs nearer than this are in one basin, whatever the model says
    cluster: float = 0.036  # from afar, runs nearer than this tell no more than one of them
    hill: float = 0.02  # a rise between two runs, in stds of the objective, that parts their basins
    most_restarts: int = 100  # of the best runs: no other would start a better basin

    # Noise.
    replicate: float = 5e-5  # runs this near are replicates
    nudge: float = 2e-5  # by which a replicate is moved
    steepest: float = 30.0  # they differ by noise if that would take this many usual slopes
    doubtful: float = 3.0  # and between this and that, a second replicate is made
    rough: float = 0.02  # runs look rough if the fitted noise is this share of their median gap
    noise_margin: float = 1.0  # the log density that a noisy fit must gain: most codes are exact
    explained: float = 0.04  # replicates differ by this share of that noise, or it is roughness
    runs_to_replicate: int = 4  # for each input and one more; or these, as the budget ends
    last_chance: int = 8
    looks: int = 3  # runs between two looks at the roughness
    most_pairs: int = 15  # of replicates that are compared
    luck: float = 1.0  # stds added to an interval's bad side: the best of many estimates is lucky
    # Stopping.
    chance: float = 0.05  # a gain is unlikely if it has less than this chance
    gain_draws: int = 240
    gain_points: int = 200  # the most promising: a joint draw's cost is cubic in them
    body: float = 0.15  # the gains between this quantile and its opposite are widened,
    caution: float = 5.0  # by this factor: a model that has steered its own runs is too sure
    runs_to_stop: int = 5  # for each input and one more: with fewer, no model can rule out a well
    runs_to_say: int = 3  # and with fewer than these, its idea of the gain means nothing
    least_runs: int = 5  # of those, at the target
    quiet_runs: int = 3  # the latest, which must together have gained less than the tolerance

    # Checks of a study's model. A surprise is a held-out run's error, in its predicted stds.
    near: float = 0.05  # of each input's range, on either side of a best design
    groups_to_say: int = 4  # with fewer held out, their errors say nothing of a new design's
    groups_to_vouch: int = 6  # and with fewer than these, any bands can look wide enough by chance
    least_inside: float = 0.9  # of the groups, in 95% intervals that are vouched for
    most_surprise: float = 1.1  # their root mean square, plus nearly three of its standard errors
    least_share: float = 0.1  # of a held-out run's std that is the function's, and not its noise

    # Failures.
    safe: float = 0.8  # the least chance of success at which a run is made, while there is one
    transient: float = 0.3  # a failure with less chance of lying in a failing region may be retried
    transient_prior: tuple[float, float] = (1.0, 12.0)  # one chance failure in twelve runs
    # Of the process whose sign marks a region: the lengthscales that are tried, in diagonals of the
    # box; its mean, in stds, by which nine in ten runs succeed far from any other; and its updates.
    failure_lengths: tuple[float, ...] = (0.7, 0.15)
    success_mean: float = 1.3
    sign_rounds: int = 24
    most_outcomes: int = 200  # the latest, of the successes and of the failures
    # A gap in an output that marks a penalty, over the range of the values below it: for three
    # equal values above it, for several within `tight` of the gap of each other, and for one.
    equal_gap: float = 1.0
    group_gap: float = 5.0
    lone_gap: float = 1000.0
    tight: float = 0.02

    # Whether the runs at both a source and the target bear it out.
    fewest_pairs: int = 3
    # Their correlation in value and in rank. Of four, the best two and the worst two may swap.
    agreement: tuple[float, float] = (0.7, 0.55)
    opposition: float = 0.9  # and its size if negative, which is rarer than a source of no use
    runs_to_doubt: int = 4  # of the target, on which a source that falls short can be dropped,
    doubt_margin: float = 3.0  # unless it gains this log density, as one with a simple error does
    shifting: bool = True  # a source may be displaced
    shift_margin: float = 0.7  # log density for each input: a fitted shift flatters leave-one-out

    # Following a source. Credit is in stretches of cheap runs, which each cost one target run.
    following: bool = True
    least_stretch: int = 5  # a source that buys fewer runs for one of the target's is only fused
    least_credit: float = (
        2.0  # for a check that agrees at all, so that one stretch may be fruitless
    )
    most_digits: float = 5.0  # of agreement that count, so that trust is tested now and then
    free_digits: float = 2.0  # of the design's, which sources with false wells have too
    runs_to_follow: int = 10  # with fewer of the target's left, a fruitless stretch costs too much
    well: float = 0.15  # the best runs of a source and the target are in one well, if this near
    reach: float = 0.08  # of the target's steps there: somewhat more than a usual shift
    probe: float = 0.025  # and their least length, until the target has d + 1 more runs in reach

    # Fidelities.
    least_cost: float = 0.02  # of the target's: each run also takes a fit to choose
    screening: float = 2.0  # widens the std for a pool's cheap runs, whose best are outliers
    rivals: int = 64  # points whose gain for each cost is compared with that of the peak
    # Cheap runs in a row, and more for each input. A source can look like the better buy for ever,
    # and only the target can prove it wrong.
    cheap_streak: tuple[int, int] = (10, 5)

    # Mesh sizes.
    # No run is priced below the budget over the first, or what has been spent over the second plus
    # d. So meshes grow finer as a search goes on, which corrects a wrong idea of the error.
    paced_runs: tuple[int, int] = (150, 30)
    opening_rungs: int = 4  # the first grid study ends at most so many sizes from the coarsest
    check_share: float = 0.2  # of a budget, for a run on a fine mesh that checks the model
    limit_checks: float = 1.5  # their cost that is kept for the end: one, and the sizes below it
    target_checks: int = 3  # or at most these, where only a run at the target can be the answer
    greediest: float = 0.1  # narrows EI's std for a check, which is to be the answer
    global_every: int = 3  # of the steps; the others keep to a trust region
    refine_every: int = 6  # the best design drifts to where the error flatters it, unless refined
    limit_caution: float = 1.5  # widens a limit's interval: coarse meshes obey no one power law
    error_room: float = 3.0  # usual errors between the best run and the pole of a warp

    # Criteria and their optimiser.
    screened: int = 512  # points in one batch of predictions, which costs little more than one
    anchors: int = 4  # runs to screen around, at least, so that one basin does not take every point
    log_radii: tuple[float, float] = (-2.5, -0.3)  # of steps from those, to suit any scale
    starts: int = 8  # ascents in one batch, enough to reach a criterion's several peaks
    starts_apart: float = 0.1  # nearer ones would reach the same peak
    ascent_steps: int = 30
    ascent_tolerance: float = 2e-3  # a peak found more finely does not make a better run
    longest_move: float = 0.2  # so that an ascent stays on its own peak
    bisections: int = 12  # which place a limit to 1 part in 4,000 of the way
    linear_starts: int = 3  # under linear constraints, ascents cannot share a batch
    linear_steps: int = 20
    same: float = 1e-5  # points closer than this are one point
    same_on_a_limit: float = 1e-8  # where the objective has a slope, a far shorter step still gains
    solver_steps: int = 12  # toward the constrained optimum of the model's mean
    difference: float = 1e-3  # its central differences, which are exact for a quadratic
    limit_margin: float = 1.0  # stds that it keeps inside each limit
    violation_steepness: float = 50.0  # 2% past the allowed violation costs about 1, smoothly
    front_points: int = 160  # enough to place the expected front's far corner, at little cost
    front_trust: float = 5.0  # divides the std, so that known gaps in a front outbid the tails

    # Linear constraints.
    integer_programs: int = 16  # for one batch of points, where rounding has left fewer than this
    solver_seconds: float = 2.0  # for each: any solution will do, and one comes sooner
    mixing_steps: int = 12  # of hit-and-run for each input, after which a start is forgotten
    most_vertices: int = 64  # linear programs to find the corners, beyond two for each input

    # Level sets.
    boundary_anchors: int = 8  # runs nearest the boundary: enough to lie on its several parts
    gradient_points: int = 16  # whose median gradient stands for a constraint's
    ridge_radii: tuple[float, ...] = (0.04, 0.008)  # of the samples that close in on its ridge

    # Active learning.
    learning_draws: int = 8  # a sum of variances needs fewer than the tail of a criterion does
    variance_draws: int = 16  # of a fit with many: more would not change which run is chosen
    space_points: int = 1024  # that stand for the domain, and give its mean error to a few percent
    step_points: int = 256  # of those in one step; the next step has others
    step_candidates: int = 128
    likely: float = 0.5  # the chance of working below which a point is taken to fail


TUNING = Tuning()
