"""The one network trainer: L-BFGS, early stopping and restarts (Wert 2024, algorithms 6 and 7).

Importing this module imports torch, which takes a second or two. Methods that may never need a
network import it where they first train one.
"""

import time
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch

from aml_enopt.arrays import Array
from aml_enopt.surrogates.lbfgs import lbfgs
from aml_enopt.surrogates.network import Network, as_tensor
from aml_enopt.surrogates.network_settings import NetworkSettings
from aml_enopt.threads import single_threaded

_ITERATIONS_PER_EPOCH = 20
# Once the training loss is this far below the validation loss, fitting it closer changes nothing.
_INTERPOLATED = 1e-5


@dataclass(frozen=True, eq=False)
class Examples:
    """Rows of inputs and outputs, scaled to about one, with optional weights for the rows."""

    inputs: Array
    outputs: Array
    weights: Array | None = None

    def tensors(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        weights = np.ones(len(self.inputs)) if self.weights is None else self.weights
        return as_tensor(self.inputs), as_tensor(self.outputs), as_tensor(weights[:, None] / weights.sum())


@dataclass(frozen=True, eq=False)
class Fit:
    """A trained network. The losses are weighted means of squared errors."""

    network: Network
    training_loss: float
    validation_loss: float
    seconds: float


def train(
    training: Examples,
    validation: Examples,
    settings: NetworkSettings,
    rng: np.random.Generator,
    warm_start: Network | None = None,
) -> Fit:
    """Keep the weights with the least validation loss over all epochs of all restarts.

    With `warm_start`, a network of the same shape, the first attempt goes on from its weights.
    """
    began = time.perf_counter()
    widths = (training.inputs.shape[1], *settings.hidden_layers, training.outputs.shape[1])
    network = Network(widths, settings.activation)
    attempts = []
    with single_threaded(), torch.inference_mode():
        for attempt in range(settings.restarts + 1):
            if attempt == 0 and warm_start is not None:
                network.weights[:] = warm_start.weights
            else:
                network.initialise(settings.initialisation, rng)
            attempts.append(_descend(network, training, validation, settings))
        validation_loss, network.weights[:] = min(attempts, key=lambda attempt: attempt[0])
        return Fit(network, network.loss(*training.tensors()), validation_loss, time.perf_counter() - began)


def _descend(
    network: Network, training: Examples, validation: Examples, settings: NetworkSettings
) -> tuple[float, Array]:
    seen, held_out = training.tensors(), validation.tensors()

    def penalised_loss(weights: Array) -> tuple[float, Array]:
        network.weights[:] = weights
        loss, gradient = network.loss_and_gradient(*seen)
        if decay := settings.weight_decay:
            return loss + decay * float(weights @ weights), gradient + 2 * decay * weights
        return loss, gradient

    best_loss, best_weights, best_epoch = network.loss(*held_out), network.weights.copy(), 0
    iterates = lbfgs(penalised_loss, best_weights, settings.learning_rate)
    for epoch in range(1, settings.epochs + 1):
        steps = list(islice(iterates, _ITERATIONS_PER_EPOCH))
        if not steps:
            break
        weights, training_loss = steps[-1]
        network.weights[:] = weights
        loss = network.loss(*held_out)
        if loss < best_loss:
            best_loss, best_weights, best_epoch = loss, weights, epoch
        if epoch - best_epoch >= settings.patience or training_loss < _INTERPOLATED * best_loss:
            break
    return best_loss, best_weights
