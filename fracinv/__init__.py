"""Finite elements for inverse problems of the time-fractional diffusion-wave equation.

The names exported here are the public interface. The modules behind them are private.
"""

from fracinv.discretization.base import Discretization
from fracinv.discretization.conditions import Dirichlet, Neumann, Reservoir, Robin
from fracinv.discretization.contract import check_discretization
from fracinv.discretization.delta import Delta
from fracinv.discretization.p1 import GalerkinP1, LumpedMassP1
from fracinv.errors import FracinvError, FracinvWarning
from fracinv.forward.distributed import DistributedOrder
from fracinv.forward.dual_porosity import DualPorosity
from fracinv.forward.memory import Memory
from fracinv.forward.mittag_leffler import mittag_leffler
from fracinv.forward.model import ForwardModel
from fracinv.forward.multi_term import MultiTerm
from fracinv.forward.stepper import TimeStepper
from fracinv.forward.tempered import Tempered
from fracinv.forward.variable_order import VariableOrder
from fracinv.inverse.bayesian.result import BayesianReconstruction
from fracinv.inverse.bayesian.solver import BayesianSolver
from fracinv.inverse.calibration.order import OrderEstimate, estimate_order
from fracinv.inverse.calibration.parameter import Parameter
from fracinv.inverse.calibration.result import Calibration
from fracinv.inverse.calibration.solver import calibrate
from fracinv.inverse.filters.alternating import AlternatingQBVSolver, AlternatingReconstruction
from fracinv.inverse.filters.qbv import a_priori_mu
from fracinv.inverse.filters.result import FilterReconstruction
from fracinv.inverse.filters.solver import FilterSolver
from fracinv.inverse.loading import load
from fracinv.inverse.planning import TimesCheck, check_times, suggest_times
from fracinv.inverse.prior import Prior
from fracinv.measurements.data import LinearData, SensorData, Snapshots
from fracinv.measurements.experiment import Experiment
from fracinv.measurements.files.frames import read_frames
from fracinv.measurements.files.logs import read_series
from fracinv.measurements.files.reading import read_field
from fracinv.measurements.files.sensors import read_sensors
from fracinv.mesh.mesh import Mesh
from fracinv.progress import report_progress
from fracinv.results.reconstruction import Reconstruction
from fracinv.series import Series
from fracinv.spectral.eigen import EigenBasis
from fracinv.spectral.krylov.basis import KrylovBasis
from fracinv.spectral.sine import SineBasis
from fracinv.studies.comparison import Comparison, compare
from fracinv.studies.convergence import convergence_study
from fracinv.studies.forward import forward_study, time_step_study
from fracinv.studies.noise import NoiseStudy, noise_study
from fracinv.studies.results import ConvergenceStudy, ForwardStudy
from fracinv.version import __version__

__all__ = [
    "AlternatingQBVSolver",
    "AlternatingReconstruction",
    "BayesianReconstruction",
    "BayesianSolver",
    "Calibration",
    "Comparison",
    "ConvergenceStudy",
    "Delta",
    "Dirichlet",
    "Discretization",
    "DistributedOrder",
    "DualPorosity",
    "EigenBasis",
    "Experiment",
    "FilterReconstruction",
    "FilterSolver",
    "ForwardModel",
    "ForwardStudy",
    "FracinvError",
    "FracinvWarning",
    "GalerkinP1",
    "KrylovBasis",
    "LinearData",
    "LumpedMassP1",
    "Memory",
    "Mesh",
    "MultiTerm",
    "Neumann",
    "NoiseStudy",
    "OrderEstimate",
    "Parameter",
    "Prior",
    "Reconstruction",
    "Reservoir",
    "Robin",
    "SensorData",
    "Series",
    "SineBasis",
    "Snapshots",
    "Tempered",
    "TimeStepper",
    "TimesCheck",
    "VariableOrder",
    "__version__",
    "a_priori_mu",
    "calibrate",
    "check_discretization",
    "check_times",
    "compare",
    "convergence_study",
    "estimate_order",
    "forward_study",
    "load",
    "mittag_leffler",
    "noise_study",
    "read_field",
    "read_frames",
    "read_sensors",
    "read_series",
    "report_progress",
    "suggest_times",
    "time_step_study",
]
