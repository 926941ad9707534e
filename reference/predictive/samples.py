"""The coded samples of one stretch, as bins ("Predicted samples" and "Derived samples")."""

from dataclasses import dataclass, field

from reference.basics import hold
from reference.predictive.laws import gain_of, grade_of, size_of
from reference.predictive.plans import Derived, Predicted
from reference.predictive.reader import Reader


@dataclass
class Rows:
    """What a channel leaves for later ones, by time."""

    history: dict[int, int] = field(default_factory=dict)
    sizes: dict[int, int] = field(default_factory=dict)
    closed: dict[int, int] = field(default_factory=dict)


def read_predicted(
    reader: Reader, plan: Predicted, width: int, rows: list[Rows], times: range, level: int
) -> list[int]:
    own, track, settings, bins = rows[-1], plan.track, plan.settings, []
    constant_gain, template_gain, fast_gain, slow_gain, neighbour_gain = (
        gain_of(settings[f"{name}_gain"]) for name in ("constant", "template", "fast", "slow", "neighbour")
    )
    state = 8 * (2 * level + width - 1)
    fast = slow = 16 * size_of(settings["usual_size"])
    latest = earlier = which = 0
    for time in times:
        activity = sum(abs(track.get(near, 0)) for near in range(time - 2, time + 2))
        size = 2048 + constant_gain + template_gain * activity + fast_gain * fast + slow_gain * slow
        size += neighbour_gain * rows[plan.neighbour].sizes.get(time + 1, 0)
        grade = grade_of(size >> 9)
        residual = reader.value(plan.grades[grade], settings["shape"], settings["centre"], 2**40 // width)
        fast += (abs(residual) << 10) - (fast >> 2)
        slow += (abs(residual) << 7) - (slow >> 5)
        own.sizes[time] = fast

        chosen = plan.sets[which]
        which = (
            2 if grade >= settings["second_threshold"] else 1 if grade >= settings["first_threshold"] else 0
        )
        total = sum(
            weight * rows[other].history.get(time + offset, 0) for weight, other, offset in chosen.taps
        )
        total = (total + 2**31) % 2**32 - 2**31 + chosen.latest * latest + chosen.earlier * earlier
        expected = track.get(time, 0)
        prediction = state + ((((total + 2048) >> 12) + expected) << settings["shift"])

        first, left_over = divmod(prediction + 8 * (2 - width), 16)
        first += width * (residual if left_over >= 8 else -residual)
        bins.append(first)
        before, state = state, 8 * (2 * first + width - 1)
        if width > 1:
            state += ((prediction - state) * chosen.lean + 8) >> 4
        earlier, latest = latest, hold(((state - before) >> settings["shift"]) - expected, -32767, 32767)
        own.history[time] = latest
    return bins


def read_derived(reader: Reader, plan: Derived, width: int, rows: list[Rows], times: range) -> list[int]:
    bins = []
    for time in times:
        total = sum(weight * row.closed[time] for weight, row in zip(plan.mix, rows[:-1], strict=True))
        prediction = hold((8 * total >> plan.settings["shift"]) + plan.base, -(2**38), 2**38)
        first, left_over = divmod(prediction + 8 * (2 - width), 16)
        context = left_over // 2 + (8 if first >= plan.pivot else 0)
        residual = reader.value(
            plan.grades[context], plan.settings["shape"], plan.centres[context], 2**40 // width
        )
        bins.append(first + width * residual)
    return bins
