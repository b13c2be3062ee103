"""Every number that `fused` is tuned by. Users set none of them.

A name ends in its unit: `_s`, `_hz`, `_pu`, `_rad`, `_frames`; `_sigmas` for standard deviations, and
`_square` or `_variance` for their squares. Without one it is a share, a factor or a count. A deviation
is that of the measured noise, unless the comment says *declared*.
"""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Parameters:
    # The measurement rows.
    largest_voltage_pu: float = 3.0  # a reading that needs more than this at some bus is impossible
    zero_injection_share: float = 0.3  # of a current's deviation; not 0, as an exact row cannot be refuted
    zero_injection_pu: float = 0.003  # the same, in an area that measures no current
    zero_sigmas: float = 4.0  # a current within this of zero may be that of an open line
    flowing_sigmas: float = 12.0  # and one beyond this surely is not
    absent_s: float = 0.2  # a missing channel is filled in for this long, as new coordinates cost an SVD
    absent_frames: int = 4  # and for no fewer frames

    # The singular-vector coordinates.
    weakest_direction_pu: float = 1.0  # one that a frame fixes no better than this is unobservable
    anchored_pu: float = 0.1  # the common angle is measured if some bus is known this well
    unmeasured_angle_rad: float = 0.005  # the unit of an angle that has no noise to be counted in
    unobservable_variance_pu: float = 10.0  # pu²: so vague that any measurement prevails
    adjacent_variance_pu: float = 0.25  # pu², across a branch: an unobservable bus follows its neighbours
    revealed_factor: float = 100.0  # on such a variance, so that no first reading is taken for an outlier

    # The motion models. A memory is the time over which a model's filter averages.
    walk_memories_s: tuple[float, ...] = (1.0, 0.3, 0.1, 0.04, 0.015)  # a factor of 3 apart, down to a frame
    ramp_memories_s: tuple[float, ...] = (1.0, 0.3)  # load ramps
    swings_hz_s: tuple[tuple[float, float], ...] = (  # the electromechanical range, each with its memory
        (0.3, 0.5),
        (0.5, 0.5),
        (0.8, 0.4),
        (1.2, 0.25),
        (0.5, 0.15),
        (1.0, 0.06),
    )
    swing_decay_s: float = 10.0  # a lightly damped swing
    angle_walk_memories_s: tuple[float, float] = (0.3, 0.1)  # about nominal frequency, and about another
    frequency_memories_s: tuple[float, ...] = (1.0, 0.3, 0.1, 0.03)  # a frequency that wanders
    rocof_memories_s: tuple[float, ...] = (0.5, 0.12)  # a frequency that ramps
    angle_swings_hz_s: tuple[tuple[float, float], ...] = ((0.4, 0.25), (0.8, 0.15))  # inter-area modes
    reported_memories_s: tuple[float, ...] = (0.4, 0.1)  # of the models that follow the PMUs' frequency
    unknown_rate_variance: float = 1e4  # of the angle's first step: any frequency near nominal
    least_jump_variance: float = 30.0  # the jump model must keep next to nothing of the past
    still_prior: float = 10.0  # against 1 for each other model: a grid mostly stands still
    model_change_s: float = 5.0  # the mean time between changes in how a coordinate moves

    # Weighing the models. A loss is −2 log likelihood.
    pooled_share: float = 0.3  # of the next coordinate's loss that counts, as like coordinates move alike
    pooled_coordinates: float = 4.0  # over which that fades
    pooled_across_share: float = 0.2  # of it between magnitudes and angles, which move at other speeds
    pooled_loss_square: float = 24.0  # the most that one coordinate's frame tells the others
    hopeless_loss_square: float = 600.0  # the most that counts at all, so that no weight underflows
    jump_pace: float = 0.3  # the newest frame's share in the jump model's process noise
    fitted_loss_share: float = 0.3  # of all coordinates' losses that counts for the model with a fitted Q
    fitted_loss_square: float = 2.0  # at most, so that each coordinate keeps a say

    # Fitting the process noise Q = qI. q is in pu² a frame, over the square of the noise scale.
    first_process_noise: float = 3e-7  # near the papers' 1e-6
    process_noise_range: tuple[float, float] = (1e-14, 1e-2)  # from a still grid to a fault in every frame
    process_noise_pace: float = 0.07  # of log q in a frame: slow, to average the noise of the fit
    process_noise_trend_pace: float = 0.25  # of the mean pull, which speeds the fit while it keeps one way
    process_noise_aim_square: float = 0.8  # below 1, so q is high: neighbours each apply it to shared buses
    process_noise_clip_square: float = 9.0  # one innovation must not carry the fit

    # Screening a frame.
    outlier_sigmas: float = 2.5  # a studentised residual loses weight from here, as in the papers
    rounds: int = 1  # of re-weighting: enough while the prediction is good
    rough_rounds: int = 8  # when it is not
    rough_square: float = 900.0  # an innovation or its variance this large says that it is not
    distrust_variance: float = 1e4  # leaves a reading no say
    negligible_variance: float = 1e-3  # extra variance that makes no suspect
    largest_variance: float = 1e11  # beside 1, double precision holds no more
    unscreened_variance: float = 3.0  # what outliers add to a first reading, which no prediction checks
    common_outlier_sigmas: float = 15.0  # outliers are seldom larger, so such a reading may be right

    # Telling a disturbance from outliers.
    ordinary_square: float = 6.0  # of a phasor's normalised innovation: one in twenty is beyond this
    first_outlier_share: float = 0.06  # of phasors: the papers' 3 % of each part
    least_outlier_share: float = 0.004  # however clean the data prove
    assumed_phasors: int = 150  # the weight of that first share
    remembered_phasors: int = 20_000  # and of experience
    uncounted_outliers: float = 1.6  # outliers for each that is large enough to be counted
    outlier_square: float = 50.0  # up to this they are common; beyond, their chance falls with the square
    noise_margin: float = 1.5  # on the variance of plain noise, since a false alarm throws the averages away
    repeat_weight: float = 30.0  # how much rarer an outlier is that repeats the last frame's
    suspected_evidence: float = 7.0  # −log of a coincidence's chance: once in 1,000 frames
    sure_evidence: float = 10.0  # once in 20,000
    coincidence_share: float = 0.3  # of each innovation at an onset stays in doubt: outliers do coincide
    coincidence_sigmas: float = 4.0  # at most
    disturbance_memory_s: float = 0.3  # one that goes on restarts the averages no more often
    quiet_s: float = 2.0  # between two disturbances that are announced apart
    settling_s: float = 0.5  # after the start, in which all is new and nothing is a disturbance

    # Measuring the noise.
    recent_frames: int = 32  # about a second
    least_voltages: int = 240  # readings for a steady median: the window is longer where it holds fewer
    review_frames: int = 8  # between two reviews, which cost as much as a frame
    noise_scale_range: tuple[float, float] = (0.02, 100.0)  # times the declared
    tolerated_log_ratio: float = 0.1  # to the declared noise, which stands while it is this close
    few_samples: int = 30  # so few, which repeat each other at low redundancy, are often small by chance
    checked_redundancy: float = 0.05  # below this a row's residual says nothing
    frozen_frames: int = 6  # noise never repeats a value so often
    noise_free_scale: float = 0.05  # but data this quiet may

    # Excluding rows that stay wrong.
    instrument_share: float = 0.005  # of a reading: half the total vector error that IEEE C37.118.1 allows
    streak_frames: int = 3  # like rejections in a row, which outliers seldom give
    bias_sigmas: float = 2.0  # a mean residual that marks a row as wrong
    collapse_sigmas: float = 15.0  # a reading that falls from this to zero is excluded at once
    collapse_s: float = 0.2  # and for at least this long: the ends of a line just opened may still agree
    confirm_frames: int = 4  # of exclusion before an announcement, and of the residual's smoothing
    agrees_sigmas: float = 1.3  # a smoothed residual that clears a row: well below `bias_sigmas`
    first_agrees_sigmas: float = 3.0  # and a single one
    clipped_sigmas: float = 5.0  # the most that one frame counts for, so that a repair shows soon
    unchecked_sigmas: float = 10.0  # a row known to be bad must come this close, however vague the estimate
    leap_pu: float = 0.1  # no voltage moves so far while the currents beside it stand still
    adrift_s: float = 2.0  # after this, the guess at an unmeasured angle is worthless
    jump_frames: int = 10  # in a conflict, a row that jumped on its own this lately is doubted first
    energised_pu: float = 0.5  # no outlier on a dead bus reads this much, so it is live at once
    witness_s: float = 1.0  # for a neighbour to tell whether a PMU that reads only zeros is on a dead bus
    slipped_rad: float = 0.35  # a voltage turned this far is likelier on an island than on a wrong clock
    clock_likeness: float = 0.5  # of their error: phasors that differ by less are turned alike

    # What neighbours tell each other.
    largest_told_pu: float = 100.0  # beyond this a message is nonsense
    largest_told_variance_pu: float = 1e10  # likewise, in pu²
    told_unobservable_factor: float = 1000.0  # on a guess's variance: an area's own outweighs a neighbour's
    catch_up_doubt: float = 0.25  # the share of its square that a move to the static solution leaves in doubt
    shared_jump_sigmas: float = 4.0  # a jump that two areas overruled alike is the grid's
    shared_jump_belief: float = 0.8  # short of 1, as two outliers may happen to match

    # Fusion, and conflicts with a neighbour.
    strained_square: float = 15.0  # the χ² at which a neighbour starts to lose weight, beside 2 a part
    contradicted_factor: float = 3.0  # times that, it has none
    instrument_square: float = 25.0  # provided that one frame's declared noise does not explain it either
    neighbour_leeway_pu: float = 0.001  # stands for the neighbour's declared noise, which it does not send
    allowance_step: float = 0.02  # of the declared variance, in each strained frame: fixed errors show so
    allowance_s: float = 20.0  # over which that fades
    critical_redundancy: float = 0.2  # a row checked less than this may cause a conflict
    least_explained_share: float = 0.3  # of the χ², for a row to be a cause
    rival_share: float = 0.8  # of what the best row explains: a row that explains as much is as likely
    outvoted_share: float = 0.5  # of its χ² that a correction leaves a neighbour, which then votes for it
    blamed_factor: float = 10.0  # on a blamed row's error, so that the neighbours can undo all of it
    largest_leverage: float = 10.0  # of a correction within the area, to what it mends at the border

    # Where nothing is measured.
    coasting_turn_rad_s: float = 0.02  # how fast an unwatched grid may leave its predicted angle
    coasting_drift_pu_s: float = 0.005  # and its predicted shape
    led_memory_s: float = 0.3  # over which an area with no readings learns its frequency from neighbours
    led_step_rad: float = 0.1  # a larger turn in one frame is a jump, not a frequency
    led_by_pu: float = 0.01  # buses known at least this well lead alike
    vague_pu: float = 0.05  # a bus known no better is unobservable
    unobservable_least_pu: float = 0.005  # its deviation starts from one PMU's
    unobservable_drift_pu_s: float = 0.01  # and grows by this beside measured buses, as loads move
    blind_drift_pu_s: float = 0.15  # by this with none, as the frequency turns it too
    unobservable_event_pu: float = 0.02  # and by this in one disturbance


TUNING = Parameters()
