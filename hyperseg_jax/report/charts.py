"""A run's curves, as SVG. Lines differ in their dashes and marks as well as in colour."""

import math
from collections.abc import Mapping, Sequence

from hyperseg_jax.evaluation.runs import RunHistory
from hyperseg_jax.evaluation.sampling import spread

Curve = Sequence[tuple[int, float]]
_WIDTH, _HEIGHT = 440, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 22, 10, 38
_MOST_POINTS, _MOST_MARKS = 400, 40


def curves(run: RunHistory) -> str:
    losses = {"training": run.curve("loss"), "validation": run.curve("val_loss")}
    scores = {"validation": [(step, 100 * miou) for step, miou in run.curve("miou")]}
    return f'<div class="charts">{_chart("Loss", losses)}{_chart("mIoU", scores)}</div>'


def _chart(title: str, lines: Mapping[str, Curve]) -> str:
    if not (lines := {name: line for name, line in lines.items() if line}):
        return f"<figure><figcaption><b>{title}</b> was not logged.</figcaption></figure>"
    steps, values = zip(*(point for line in lines.values() for point in line), strict=True)
    last = max(1, *steps)
    xs = [tick for tick in _ticks(0, last, least=1) if tick <= last]
    ys = _ticks(min(values), max(values))

    def place(step: float, value: float) -> tuple[float, float]:
        x = _LEFT + (_WIDTH - _LEFT - _RIGHT) * step / last
        y = _TOP + (_HEIGHT - _TOP - _BOTTOM) * (ys[-1] - value) / (ys[-1] - ys[0])
        return round(x, 1), round(y, 1)

    parts = []
    for value in ys:
        x, y = place(0, value)
        parts.append(f'<path class="rule" d="M{x} {y}H{_WIDTH - _RIGHT}"/>')
        parts.append(f'<text x="{x - 6}" y="{y + 4}" text-anchor="end">{value:g}</text>')
    for step in xs:
        x, y = place(step, ys[0])
        parts.append(f'<text x="{x}" y="{y + 17}" text-anchor="middle">{step:,.0f}</text>')
    parts.append(f'<text x="{_WIDTH // 2}" y="{_HEIGHT - 3}" text-anchor="middle">step</text>')
    for name, line in lines.items():
        kept = sorted({0, len(line) - 1, *spread(min(len(line), _MOST_POINTS), len(line)).tolist()})
        places = [place(*line[index]) for index in kept]
        path = " ".join(f"{x},{y}" for x, y in places)
        parts.append(f'<polyline class="{name}" points="{path}"/>')
        if len(line) <= (_MOST_MARKS if name == "validation" else 1):
            parts += [f'<circle class="{name}" cx="{x}" cy="{y}" r="3"/>' for x, y in places]
    keys = "".join(f'<span class="key {name}">{name}</span>' for name in lines)
    told = "; ".join(f"{name} from {x[0][1]:.3g} to {x[-1][1]:.3g}" for name, x in lines.items())
    return (
        f'<figure><figcaption><b>{title}</b>{keys}</figcaption><svg role="img" '
        f'aria-label="{title}: {told}" viewBox="0 0 {_WIDTH} {_HEIGHT}">'
        f"{''.join(parts)}</svg></figure>"
    )


def _ticks(low: float, high: float, least: float = 0) -> list[float]:
    """Up to six round numbers, at least `least` apart, that enclose the two."""
    span = (high - low) or abs(high) / 10 or 1
    unit = 10.0 ** math.floor(math.log10(span / 5))
    step = max(least, next(unit * x for x in (1, 2, 5, 10, 20) if unit * x * 5 >= span))
    first = math.floor(low / step)
    return [step * i for i in range(first, max(first + 1, math.ceil(high / step)) + 1)]
