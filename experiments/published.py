"""Figures from the tables of Grumitt, Karamanis and Seljak (arXiv:2407.07781): means of ten runs.

Each is (cost, b1², b2²). The cost is the number of levels, or with adaptive steps, calls over J.
"""

from experiments.methods.ours import PAPER_METHODS

Figures = tuple[float, float, float]
_TPCN, _PCN = PAPER_METHODS[:4], PAPER_METHODS[4:]
_SETTINGS = [
    (_TPCN, 10, "fixed"),
    (_PCN, 10, "fixed"),
    (_TPCN, 2, "fixed"),
    (_TPCN, 10, "adaptive"),
    (("faki", "eki"), 10, None),
]
_TABLES: dict[str, list[list[Figures]]] = {
    "heat": [
        [
            (15.0, 0.0029, 0.0029),
            (15.0, 0.0056, 0.0053),
            (15.2, 0.021, 0.021),
            (15.3, 0.032, 0.036),
        ],
        [(13.2, 0.056, 0.15), (15.9, 0.074, 0.083), (15.0, 0.073, 0.20), (18.2, 0.21, 0.15)],
        [(14.8, 0.040, 0.072), (15.0, 0.038, 0.064), (14.9, 0.11, 0.15), (15.1, 0.094, 0.14)],
        [(210, 0.0029, 0.0028), (390, 0.0031, 0.0034), (165, 0.030, 0.033), (180, 0.039, 0.045)],
        [(26.2, 1.72, 3.25), (37.4, 2.07, 5.36)],
    ],
    "gravity": [
        [(22.6, 0.0098, 0.0089), (23.1, 0.024, 0.022), (23.0, 0.11, 0.11), (23.9, 0.35, 0.42)],
        [(20.0, 0.040, 0.12), (24.6, 0.095, 0.16), (21.0, 0.19, 0.22), (27.3, 0.69, 0.48)],
        [(23.2, 0.14, 0.13), (23.4, 0.17, 0.16), (23.2, 0.31, 0.23), (23.5, 0.32, 0.25)],
        [(350, 0.0078, 0.0072), (810, 0.0055, 0.0060), (320, 0.046, 0.046), (630, 0.036, 0.037)],
        [(29.9, 3.02, 1.12), (54.9, 3.23, 1.13)],
    ],
    "reaction": [
        [(17.0, 0.017, 0.015), (17.0, 0.020, 0.016), (18.0, 0.072, 0.072), (18.0, 0.11, 0.11)],
        [(16.0, 0.015, 0.11), (21.0, 0.038, 0.79), (16.7, 0.018, 0.13), (19.8, 0.11, 0.14)],
        [(19.1, 0.076, 0.13), (19.0, 0.072, 0.12), (21.3, 0.21, 0.25), (21.1, 0.20, 0.24)],
        [(510, 0.0089, 0.0082), (600, 0.0094, 0.0095), (430, 0.031, 0.024), (700, 0.022, 0.033)],
        [(35.3, 0.17, 0.07), (34.1, 0.21, 0.13)],
    ],
}


def published(problem: str) -> dict[tuple[str, int, str | None], Figures]:
    """By method, particles per parameter, and steps."""
    return {
        (method, size, steps): figures
        for (methods, size, steps), row in zip(
            _SETTINGS, _TABLES[problem.removesuffix("-fixed")], strict=True
        )
        for method, figures in zip(methods, row, strict=True)
    }
