"""Every constant of `hybrid`. None needs tuning: the data and `[uncertainty]` set the scales.

A "typical current" is what a 3 % drop drives through the area's median branch, so that nothing depends
on the MVA base.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parameters:
    # The model
    typical_drop_pu: float = 0.03
    voltage_noise_pu: float = 1e-4  # first guess of the white noise, on the high side of real PMUs
    current_noise_share: float = 2e-3  # the same, of the typical current
    balance_share: float = 1e-3  # of the typical current: station service at a bus with no injection
    finest_pu: float = 1e-6  # no row is trusted beyond this voltage, so that the factor keeps its digits
    anchor_weight: float = 1.0  # 1/pu²: holds what nothing measures, with a deviation that says so
    held_share: float = 0.1  # of a voltage row's deviation: how firmly taps and clocks are held still
    moved_tap_std: float = 2e-3  # of a tap ratio that was estimated, or read in steps

    # The case and SCADA
    set_point_std_pu: float = 0.01  # regulators hold about this close to the schedule
    imbalance_share: float = 0.25  # of the loads' deviation: how far an area's loads leave its dispatch
    idle_bus_share: float = 0.01  # of the typical current: what a bus with no load in the case may draw
    power_drift_share: float = 0.015  # in a second, growing with its root; a value is a second old on arrival
    drift_values: int = 20  # that make a scan, in learning a faster drift from the scans themselves
    most_drift_scale: float = 100.0  # in variance
    loop_flow_share: float = 0.3  # of the typical current: a light flow drifts with those around it
    switched_age_s: float = 30.0  # how much a switching ages the values that were read before it
    magnitude_drift_pu: float = 1e-3  # the same for a voltage
    least_load_scale: float = 0.25  # in variance: a case that fits where it can be checked may not elsewhere
    declared_worth: float = 6.0  # degrees of freedom that a declared deviation counts for against the data

    # The fast loop
    linear_step_pu: float = 3e-3  # a smaller step needs no second iteration
    linear_range_pu: float = 0.02  # the Jacobian serves this far from where it was taken
    leeway_sigmas: float = 5.0  # of a bus's white noise: a move within it counts toward neither
    linear_turn_rad: float = 0.15  # a PMU that turns further in one frame is beyond a linear fit
    most_passes: int = 16  # of iterating and screening in one frame
    most_turn_change_rad: float = 0.02  # from frame to frame: 3 Hz/s at 30 frames a second
    relayed_std_pu: float = 1e-3  # how far a voltage moves while word of it is handed on
    bridged_s: float = 0.1  # a reading that is missing for less is predicted, to save a factorization
    bridged_share: float = 0.5  # of the channels, at most
    renewal_s: float = 8.0  # before the weights are worked out anew, however still the grid stands
    soft_renewal_s: float = 1.0  # the same where SCADA or the case has a say, whose values age
    noise_change_share: float = 0.2  # of a channel's white noise: less is not worth a new factor
    refactor_s_per_bus: float = 1e-4  # the least time between factorizations that could wait
    lowest_voltage_pu: float = 1e-3  # the state stays between these, so that its logarithm exists
    highest_voltage_pu: float = 3.0
    unobservable_pu: float = 0.1  # a deviation from which a value is worthless
    uninferred_pu: float = 0.3  # the same far from any PMU, where angles may still be right among themselves
    least_smoothing_gain: float = 0.5  # of the new frame, however still the grid stands

    # Bad data
    gate: float = 25.0  # chi-square: a healthy phasor passes it once in 270,000 frames
    gate_rows: int = 300  # with more the gate grows as their logarithm, so that chance passes it as seldom
    least_class_share: float = 1e-3  # no transformer is called bad by a finer class than this
    held_class_share: float = 2e-3  # the same for a tap, or a clock in radians: a third of a tap step
    light_load_share: float = 0.1  # of the typical current: below it a class no longer holds as a share
    most_variance_factor: float = 9.0  # in variance, by which a poor fit everywhere may raise the gate
    material_sigmas: float = 0.5  # of a transformer's declared error: less is not worth leaving out
    material_current_share: float = 0.02  # of the typical current, for the same purpose
    lone_jump_shares: tuple[float, float] = (0.005, 0.05)  # of a voltage and a current, in one frame
    faulty_sigmas: float = 6.0  # the same: more is no longer within its class
    tap_sigmas: float = 1.5  # of `held_class_share`: half a tap step
    gross_share: float = 0.1  # beyond this a linear fit of the gain would smear it over its neighbours
    widest_gain: float = 20.0  # or its inverse; a channel that is further off is dead or garbage
    tail_sigmas: float = 3.0  # from here on a residual widens its own deviation
    lasting_s: float = 0.3  # before a fault is named
    confirming_rounds: int = 4  # the same for a gain that areas learn together
    relearn_s: float = 10.0  # before a channel that stays wrong has its gain learnt afresh

    # The slow loop
    shortest_period_frames: int = 8  # between operating points; periods are powers of two, so they nest
    longest_period_s: float = 64.0
    period_s_per_bus: float = 1e-3  # several times what a round costs
    rounds_per_period: int = 6  # before the period doubles: belief propagation needs about as many
    point_frames: int = 16  # at most, in the mean that makes an operating point
    quiet_pu: float = 0.05  # a state that moves further meanwhile has no mean that fits the equations
    correlated_share: float = 0.1  # of the white noise's variance, that such a mean does not remove
    drift_sigmas: float = 0.015  # of a transformer's declared error: what load and warmth change in it
    unquiet_share: float = 0.1  # of a reading's movement within a point: PMUs filter a transient differently
    least_branch_share: float = 0.05  # of its nameplate R, X or B, so that no impedance passes through zero
    repeating_s: float = 2.0  # each doubling of the horizon beyond this earns one more point
    most_points: int = 8
    fewest_points: int = 3
    point_buses: int = 6000  # points times buses, which a round's time and memory follow
    oldest_point_s: float = 7 * 86400.0  # resistance follows the weather
    areas_counted: float = 3.0  # how many areas' worth of the common size and angle a message may claim
    message_variables: int = 500  # in a slow message: 1 MB
    most_border_buses: int = 250  # shared with one neighbour: 1 MB in every frame, and 4 MB in a message


PARAMETERS = Parameters()
