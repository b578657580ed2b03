"""Which of a control file's options state the problem, and which only steer PEST's own methods."""

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest.files import words_of
from sktorch._interfaces.pest.sections import Line, Sections

#: Those that are used, with their other spellings.
_USED = {
    "ies_par_en": ("ies_parameter_ensemble", "ies_par_csv", "ies_parameter_csv"),
    "parcov": ("parcov_filename", "parameter_covariance", "parameter_covariance_filename"),
    "forecasts": ("predictions", "forecast_names", "prediction_names"),
    **dict.fromkeys(("par_sigma_range", "ies_enforce_bounds", "additional_ins_delimiters"), ()),
    **dict.fromkeys(("pestmode", "dpoint"), ()),
}
_OTHER_NOISE = "gives other noise than the weights. A standard_deviation column can replace it"
_REFUSED = {
    **dict.fromkeys(("obscov", "obscov_filename", "observation_covariance"), _OTHER_NOISE),
    **dict.fromkeys(("ies_obs_en", "ies_observation_ensemble"), _OTHER_NOISE),
    **dict.fromkeys(("ies_obs_csv", "ies_observation_csv"), _OTHER_NOISE),
    **dict.fromkeys(("ies_weight_ensemble", "ies_weights_ensemble"), "changes the weights"),
    **dict.fromkeys(("ies_weight_en", "ies_weights_en"), "changes the weights"),
    "ies_phi_factor_file": "changes the weights",
    "enforce_tied_bounds": "narrows the bounds of the parameters that others are tied to",
}
_TABLES = (
    *("parameter groups", "parameter data", "observation groups", "observation data"),
    *("prior information", "model input", "model output"),
)
_READ = (
    *("control data", "control data keyword", "model command line", "model input/output"),
    *_TABLES,
    *(f"{name} external" for name in _TABLES),
)
_STEERING = (
    *("singular value decomposition", "lsqr", "automatic user intervention", "sensitivity reuse"),
    *("derivatives command line", "regularisation", "predictive analysis", "pareto", "rsi"),
    *("distribution files", "simultaneous parameter increments", "randomized jacobian"),
)
_OFF = ("", "false", "0")


def read_options(sections: Sections) -> tuple[dict[str, Line], list[str]]:
    """Those that are used, each by one name; and the names of those that are ignored."""
    used, ignored = _control_data(sections), []
    spelled = {other: name for name, others in _USED.items() for other in (name, *others)}
    for name, line in sections.options.items():
        if name in _REFUSED and not is_off(line):
            raise ArgumentError(
                f"{line.where}: {name} is not supported, and would change the answer: it "
                f"{_REFUSED[name]}. Remove it to go on without."
            )
        if name not in spelled:
            ignored.append(name)
        elif line.text:
            used[spelled[name]] = line
    for name in sections.lines:
        if name in _STEERING:
            ignored.append(f"* {name}")
        elif name not in _READ:
            raise ArgumentError(f"{sections.path.name}: the section * {name} is not supported.")
    mode = used.get("pestmode", Line("", "estimation"))
    if not mode.text.lower().startswith(("estimation", "regul")):
        raise ArgumentError(
            f"{mode.where}: the mode {mode.text} is not supported, only estimation and "
            "regularisation."
        )
    return used, ["the settings of PEST's optimizer"] * ("control data" in sections.lines) + ignored


def is_off(line: Line) -> bool:
    return line.text.lower() in _OFF


def _control_data(sections: Sections) -> dict[str, Line]:
    """In version 1 these two have no names."""
    found = {}
    for line in sections.lines.get("control data", ())[:3]:
        for word in words_of(line.text.lower()):
            if word.startswith(("estimation", "regul", "prediction", "pareto")):
                found["pestmode"] = Line(line.where, word)
            elif word in ("point", "nopoint"):
                found["dpoint"] = Line(line.where, word)
    return found
