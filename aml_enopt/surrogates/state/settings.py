"""The options of `aml-state`."""

from pydantic import Field, PositiveInt

from aml_enopt.surrogates.network_settings import NetworkSettings

WIDEST_BATCH = 32


class StateSettings(NetworkSettings):
    tolerance: float = Field(1e-7, ge=0, description="Stop when this share of the decrease so far remains")
    radius: float = Field(0.25, gt=0, description="Half width of the first box, in scales")
    probes: int = Field(2, ge=1, le=WIDEST_BATCH, description="Perturbed solves in a batch")
    modes: int = Field(36, ge=1, le=100, description="Most POD modes")
    network: bool = Field(True, description="Learn the local nonlinearity with a network")
    hidden_layers: tuple[PositiveInt, ...] = Field(
        (16,), min_length=1, description="Neurons in each hidden layer"
    )
    restarts: int = Field(0, ge=0, description="Networks trained after the first; the best is kept")
    epochs: int = Field(15, ge=1, description="Most epochs, of 20 L-BFGS iterations each")
    patience: int = Field(4, ge=1, description="Epochs without a better validation loss before stopping")
