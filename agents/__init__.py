"""Constrained learning: the Lagrangian loop, and the oracles that it can use."""

from stl_gym.agents.callbacks import CSVLogger, TensorBoardLogger
from stl_gym.agents.lagrangian import LagrangianAgent
from stl_gym.agents.oracle import BaseOracle, Oracle
from stl_gym.agents.outcome import Outcome, Round
from stl_gym.agents.settings import Settings

__all__ = [
    "BaseOracle",
    "CSVLogger",
    "LagrangianAgent",
    "Oracle",
    "Outcome",
    "Round",
    "Settings",
    "TensorBoardLogger",
]
