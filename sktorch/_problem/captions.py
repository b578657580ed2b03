"""What a report says of a problem, none of which changes its answer."""

from dataclasses import dataclass, field

from sktorch._types import Array, Plain


@dataclass(frozen=True, eq=False)
class Series:
    """Data that belong on one curve. Those with the same ``title`` share a panel."""

    title: str
    axis: str
    columns: Array  #: of the flattened data
    x: Array
    name: str = ""


@dataclass(frozen=True, eq=False)
class Captions:
    title: str = ""
    priors: dict[str, str] = field(default_factory=dict)  #: as stated, by entry
    units: dict[str, str] = field(default_factory=dict)  #: likewise
    series: list[Series] = field(default_factory=list)  #: where the data's labels do not tell
    files: dict[str, str] = field(default_factory=dict)  #: the SHA-256 of each
    started: str = ""
    version: str = ""
    seed: int | None = None
    assumed: list[str] = field(default_factory=list)  #: by an importer, where its files are silent
    forecasts: list[int] = field(default_factory=list)  #: the outputs that matter most
    pest: Plain = field(default_factory=dict)  #: a control file's tables, to write results back
