"""The keys of a config file."""

from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    model_validator,
)

from jaxid.base import limits
from jaxid.cli.estimators import MethodSection, ModelSection
from jaxid.cli.keys import (
    Column,
    Columns,
    Count,
    Index,
    Located,
    Names,
    Pair,
    Positive,
    Rival,
    Section,
    Whole,
    as_list,
    dotted,
)


class DataSection(Section):
    """The arguments of `jid.read`."""

    path: Located
    outputs: Columns = []
    inputs: Columns = []
    time: Column | list[Column] | None = None
    dt: Positive | str | None = None
    sigma: str | int | float | list[str | int | float] | None = None
    record: Column | None = None
    groups: Columns = []
    covariates: Columns = []
    where: dict[str, Any] = {}
    units: dict[str, str] = {}
    rename: dict[str, str] = {}
    input_before: float | list[float] | list[list[float]] | Literal["first"] | None = None
    layout: Literal["nonmem"] | None = None
    limit: float | None = None
    names: Names | None = None
    header: Count | Literal[False] | None = None
    first_line: Count | None = None
    last_line: Count | None = None
    comments: bool | None = None
    sheet: Column | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: Annotated[list[str | float], BeforeValidator(as_list)] = []
    blank: Literal["missing", "skip"] | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    time_unit: Literal["s", "min", "h", "d"] = "s"


class Marked(Section):
    """A starting value with the marks of a `jid.Param`."""

    value: float
    lower: float | None = None
    upper: float | None = None
    fixed: bool = False


class PopulationSection(Section):
    """The arguments of `jid.Population`, around the [model]."""

    spread: dict[str, float | Marked]
    correlated: bool | list[str] = False
    effects: dict[str, dict[str, float | Marked]] = {}


class PrepareSection(Section):
    """The arguments of `jid.prepare`."""

    rows: Pair | None = None
    resample: Positive | None = None
    remove: Literal["mean", "trend"] | None = None
    difference: Index | Pair = 0
    hold: Literal["zero", "linear", "cubic"] = "zero"
    highpass: Positive | None = None
    lowpass: Positive | None = None
    decimate: Count = 1
    interpolation: Literal["linear", "cubic"] = "linear"
    ectopic: str | None = None


class ValidationSection(Section):
    path: Located | None = None
    rows: Pair | None = None
    horizon: Count = 1
    lags: Count | None = None
    initial: Literal["auto", "model", "estimate"] = "auto"


class MechanicsSection(Section):
    quadratic: bool = False
    inertance: bool = False
    drift: bool = False
    elastic: bool = True
    breaths: bool = False
    pressure_unit: Literal["cmH2O", "mmHg", "Pa", "kPa"] = "cmH2O"
    volume_unit: Literal["L", "mL", "m3"] = "L"


class EffortSection(Section):
    window: Count
    scale: Positive = 1.0


class AnalyseSection(Section):
    lags: Count | None = None
    prewhiten: Index | None = None
    impulse: Index = 30
    method: Literal["daniell", "bartlett", "welch", "ident"] = "daniell"
    span: Count | None = None
    segments: Count | None = None
    length: Count | None = None
    band: Positive | None = None
    lag_window: Positive | None = None
    bands: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = {}
    period: Count | None = None
    mechanics: MechanicsSection | None = None
    effort: EffortSection | None = None

    def smoothing(self) -> dict[str, Any]:
        """The options of the spectra."""
        return self.model_dump(
            include={"method", "span", "segments", "length", "band", "lag_window"}
        )


class SelectSection(Section):
    criterion: Literal["mdl", "aic", "bic", "strict"] | None = None
    na: Index | None = None
    lags: list[Whole] | list[list[Whole]] | None = None
    offset: bool = False
    narrow: bool | list[Whole] | list[list[Whole]] = False
    ranges: dict[str, list[Whole]] = {}
    stepwise: bool | None = None
    differences: Literal["given", "test"] = "given"


class ReportSection(Section):
    loss: bool = False
    profile: bool = False
    responses: bool = False
    log: bool = False
    rivals: Annotated[list[Rival], BeforeValidator(as_list)] = []


class InputSection(Section):
    """The arguments of a function in `jid.inputs`."""

    kind: Literal["white", "prbs", "multisine", "step"]
    amplitude: float = 1.0
    hold: Count = 1
    band: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    at: Index = 0

    @model_validator(mode="after")
    def _own_keys(self) -> "InputSection":
        own = {"multisine": "band", "step": "at"}.get(self.kind, "hold")
        self.refuse((key for key in ("hold", "band", "at") if key != own), f"to {self.kind!r}")
        return self


_DESIGN = ("rows", "dt", "outputs", "sigma", "inputs")


class StudySection(Section):
    trials: Annotated[Count, Field(le=limits.TRIALS)] = 1000
    truth: dict[str, Any] = {}
    system: Located | None = None
    rows: Annotated[Count, Field(le=limits.ROWS)] | None = None
    dt: Positive = 1.0
    outputs: Names = ["y"]
    sigma: float | list[float] | None = None
    inputs: list[InputSection] = []
    trial: Located | None = None
    arguments: dict[str, Any] = {}
    figures: Located | None = None
    sweep: Annotated[dict[str, Any], AfterValidator(dotted)] = {}
    chunk: Count | None = None
    memory: Positive = 2e9
    scheduler: str | None = None

    @model_validator(mode="after")
    def _one_kind_of_trial(self) -> "StudySection":
        if self.trial is None:
            self.refuse(["arguments"], "without a trial function")
        else:
            self.refuse(["system", *_DESIGN], "with a trial function; pass it in arguments")
        for key, values in self.sweep.items():
            if key in ("task", "title", "study", "study.scheduler") or key.startswith(
                "study.sweep"
            ):
                raise ValueError(f"{key} cannot be swept")
            if not isinstance(values, list) or not values:
                raise ValueError(f"the sweep of {key} needs a list of values, not {values!r}")
        return self


class Config(Section):
    task: Literal["fit", "select", "analyse", "study"] = "fit"
    title: str | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    data: DataSection | None = None
    model: ModelSection | None = None
    population: PopulationSection | None = None
    method: MethodSection = MethodSection()
    study: StudySection | None = None
    report: ReportSection = ReportSection()
    prepare: PrepareSection = PrepareSection()
    validation: ValidationSection = ValidationSection()
    analyse: AnalyseSection = AnalyseSection()
    select: SelectSection = SelectSection()

    @property
    def _has_no_method(self) -> bool:
        own_trial = self.study is not None and self.study.trial is not None
        return own_trial or self.task in ("select", "analyse")

    @model_validator(mode="after")
    def _tables_of_the_task(self) -> "Config":
        needed, optional = {
            "fit": (["data", "model"], ["population", "method", "report", "prepare", "validation"]),
            "select": (["data"], ["select", "model", "report", "prepare", "validation"]),
            "analyse": (["data"], ["prepare", "analyse"]),
            "study": (["study"], []),
        }[self.task]
        if self.method == MethodSection(starts=1) and self._has_no_method:
            self.method = MethodSection()  # format 1 wrote this into every resolved.toml
        reason = f"to task = {self.task!r}"
        if self.task == "study" and self.study is not None:
            if self.study.trial is not None:
                reason = "with a trial function"
            else:
                needed, optional = ["model"], ["study", "data", "population", "method"]
                if self.data is not None:
                    self.study.refuse(_DESIGN, "when [data] gives the rows")
                elif self.study.rows is None and "study.rows" not in self.study.sweep:
                    raise ValueError("a study needs study.rows, or [data] to take its rows from")
        if self.task == "select":
            self.report.refuse(["rivals"], reason)
            if self.model is None:
                self.select.refuse(
                    ["ranges", "stepwise", "differences"], "without a [model] to search"
                )
            else:
                self.select.refuse(
                    ["na", "lags", "offset", "narrow"], "when [model] gives the largest orders"
                )
                self.model.refuse(["derived"], reason)
        if self.data is not None and self.model is not None and self.model.is_curve:
            curve = self.model
            columns = filter(
                None, (curve.dose or "dose", curve.exposure, curve.replicates, curve.trials)
            )
            self.data.inputs = self.data.inputs or list(dict.fromkeys(columns))
            named = (column for columns in curve.separate.values() for column in columns)
            self.data.groups = self.data.groups or list(dict.fromkeys(named))
        for name in needed:
            if getattr(self, name) is None:
                raise ValueError(f"task = {self.task!r} needs a [{name}] table")
        used = ["task", "title", "seed", *needed, *optional]
        self.refuse((name for name in Config.model_fields if name not in used), reason)
        return self
