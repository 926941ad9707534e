"""The 9/7 wavelet, by lifting ("Wavelet transform")."""

ALPHA, BETA, GAMMA, DELTA = -1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971
ZETA, ETA = 1.149604398860241, 0.869864451624782


def size_at(level: int, length: int) -> int:
    return (length + 2**level - 1) >> level


def predict(even: list[float], odd: list[float], weight: float) -> None:
    for place in range(len(odd)):
        odd[place] += weight * (even[place] + even[min(place + 1, len(even) - 1)])


def update(even: list[float], odd: list[float], weight: float) -> None:
    for place in range(len(even)):
        even[place] += weight * (odd[max(place - 1, 0)] + odd[min(place, len(odd) - 1)])


def forward(samples: list[float], levels: int) -> list[float]:
    work = list(samples)
    for level in range(levels):
        size = size_at(level, len(work))
        if size >= 2:
            even, odd = work[0:size:2], work[1:size:2]
            predict(even, odd, ALPHA)
            update(even, odd, BETA)
            predict(even, odd, GAMMA)
            update(even, odd, DELTA)
            work[:size] = [ZETA * value for value in even] + [ETA * value for value in odd]
    return work


def inverse(coefficients: list[float], levels: int) -> list[float]:
    work = list(coefficients)
    for level in reversed(range(levels)):
        size, half = size_at(level, len(work)), size_at(level + 1, len(work))
        if size >= 2:
            even, odd = [ETA * value for value in work[:half]], [ZETA * value for value in work[half:size]]
            update(even, odd, -DELTA)
            predict(even, odd, -GAMMA)
            update(even, odd, -BETA)
            predict(even, odd, -ALPHA)
            work[0:size:2], work[1:size:2] = even, odd
    return work
