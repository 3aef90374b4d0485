"""`aml-value`: a trust-region method for objectives that show only their value."""

from pydantic import Field

from aml_enopt.methods.base import Method, Run
from aml_enopt.settings import Settings
from aml_enopt.stopping import Reason, Stop
from aml_enopt.surrogates.trust_region import trust_region
from aml_enopt.surrogates.value.surrogate import ValueSurrogate
from aml_enopt.surrogates.value.tune import T


class AmlValueSettings(Settings):
    max_iterations: int = Field(100_000, ge=1, description="Most outer iterations")
    tolerance: float = Field(1e-7, ge=0, description="Stop when this share of the decrease so far remains")
    network: bool = Field(True, description="Train a network on the trend's residual, and use it if it helps")


def aml_value(run: Run, settings: AmlValueSettings) -> Stop:
    start = run.evaluator.begin()
    if not run.evaluator.space.free.any():
        return Stop(Reason.CONVERGED, "The bounds fix every control.", 0.0)
    surrogate = ValueSurrogate(run, settings, start)
    trust_region(run, surrogate, start, T("radius", 0.25), next_radius=surrogate.next_radius)


METHOD = Method(AmlValueSettings, aml_value)
