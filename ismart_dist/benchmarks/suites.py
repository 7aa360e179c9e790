"""Named lists of problems, each with the settings that define it."""

from typing import Any

from . import (
    contracts,
    control,
    coupled,
    dated,
    desk,
    ergodic,
    fields,
    hard,
    media,
    paper,
    posed,
    reflecting,
    steering,
    switching,
    systems,
    textbook,
    unlike,
    walled,
)

Entry = tuple[str, dict[str, Any]]


def _plain(*names: str) -> list[Entry]:
    return [(name, {}) for name in names]


SUITES: dict[str, list[Entry]] = {
    "paper": _plain(*paper.CASES),
    "presets": _plain(*(f"paper/{name}" for name in sorted([*paper.CASES, "burgers-1d-ii", "burgers-200d-ii"]))),
    "standard": [
        *(("hjb-lq", {"problem.strength": strength}) for strength in (1, 10, 40)),
        *_plain("allen-cahn", "default-risk", "barenblatt", "basket", "hjb-mixture"),
    ],
    "boundaries": _plain("committor", "nonlinear-ball", "elliptic-allen-cahn", "barrier"),
    "jumps": [("merton", {"problem.dim": dim}) for dim in (1, 100)],
    # The defaults were tuned on seeds below 110.
    "unseen": [("manufactured", {"problem.seed": seed}) for seed in range(200, 208)],
    "unlike-all": _plain(*(name for name in unlike.CASES if name != "unlike")),
    "coupled": [*_plain(*coupled.CASES), ("dense-lq", {"problem.dim": 512})],
    "classes": _plain(*dated.CASES, *posed.CASES, *walled.CASES, *ergodic.CASES),
    "systems": [
        *_plain(*systems.CASES, *switching.CASES, *fields.CASES),
        ("systemic-risk", {"problem.cooperative": 1}),
    ],
    "quasilinear": _plain("qlp-1", "qlp-2a", "qlp-2b"),
    "contracts": [
        *(("max-call", {"problem.dim": dim}) for dim in (5, 20, 100)),
        *(("max-call", {"problem.dim": dim, "problem.unlike": 1}) for dim in (20, 100)),
        *_plain(*(name for name in contracts.CASES if name != "max-call")),
    ],
    "control": _plain(*control.CASES),
    "reflecting": _plain(*reflecting.CASES),
    "textbook": _plain(*textbook.CASES),
    "hard": [*_plain(*hard.CASES), ("exit-time", {"problem.variance": 0.2})],
    "stubborn": [
        *_plain(*steering.CASES, *desk.CASES, *media.CASES),
        *(("committor-rugged", {"problem.kT": temperature}) for temperature in (40, 10)),
        *_plain("unlike-wells", "burgers-shock", "one-touch", "exit-time", "balance", "hot-side"),
    ],
}
