"""A trained `ppcr` model, to and from the parameters of its file."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from softgauge.errors import InputError
from softgauge.kinds.ppcr.engine import SensorEngine
from softgauge.kinds.ppcr.spec import DIAGNOSTICS, PPCRSpec
from softgauge.measurements import Floats
from softgauge.models.arrays import require
from softgauge.models.ppcr.sensor import SoftSensor
from softgauge.runtime.engine import RunOptions, Signature, State
from softgauge.runtime.grid import Grid
from softgauge.specs import validate

_LARGEST = 1e150


@dataclass(frozen=True)
class SensorModel:
    """`grid` has a column for each input that training could use; `constants` are those that never moved."""

    spec: PPCRSpec
    grid: Grid
    sensor: SoftSensor
    constants: dict[str, float]

    @cached_property
    def signature(self) -> Signature:
        spec = self.spec
        outputs = tuple(spec.outputs)
        return Signature(
            runs_as="sensor",
            tags=(*spec.inputs, *outputs),
            clock_tags=tuple(self.grid.holds),
            lab_tags=outputs,
            variables=outputs,
            diagnostics=DIAGNOSTICS,
            period=spec.period,
            max_wait=spec.max_wait,
            units={tag: unit for tag, unit in spec.units.items() if tag in outputs},
        )

    def start(self, options: RunOptions, state: State | None = None) -> SensorEngine:
        if options.initial:
            raise InputError("initial: a soft sensor has no states to set", "initial")
        grid = self.grid.with_rules(options.rules)
        return SensorEngine(
            self.sensor,
            grid,
            self.constants,
            self.signature.variables,
            (self.spec.tags, options.rules),
            state,
        )


def to_parameters(grid: Grid, sensor: SoftSensor, constants: dict[str, float]) -> dict[str, Any]:
    plain = msgspec.to_builtins(asdict(sensor), enc_hook=lambda array: array.tolist())
    return {"grid": grid.model_dump(), "sensor": plain, "constants": constants}


def load(spec: PPCRSpec, parameters: Mapping[str, Any]) -> SensorModel:
    grid = validate(Grid, parameters["grid"])
    used = [tag for tag in spec.inputs if tag in grid.holds]
    try:
        sensor = msgspec.convert(parameters["sensor"], SoftSensor, dec_hook=_array)
        constants = msgspec.convert(parameters["constants"], dict[str, float])
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from None
    sizes = sensor.inputs.centre.size, sensor.outputs.centre.size
    require(sizes == (len(used), len(spec.outputs)), "it does not have the spec's inputs and outputs")
    require(grid.period == spec.period, "it was trained with another period")
    require(constants.keys() <= set(spec.inputs), "a constant is not one of the inputs")
    return SensorModel(spec, grid.in_order(used), sensor, constants)


def _array(_type: object, given: object) -> Floats:
    array = np.array(given, dtype=np.float64)
    require((np.abs(array) < _LARGEST).all(), "a number is missing or too large")
    array.flags.writeable = False
    return array
