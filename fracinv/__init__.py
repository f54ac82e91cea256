from fracinv.discretization.base import Discretization
from fracinv.discretization.conditions import Dirichlet, Neumann, Robin
from fracinv.discretization.contract import check_discretization
from fracinv.discretization.p1 import GalerkinP1, LumpedMassP1
from fracinv.errors import FracinvError, FracinvWarning
from fracinv.forward.mittag_leffler import mittag_leffler
from fracinv.forward.model import ForwardModel
from fracinv.forward.stepper import TimeStepper
from fracinv.mesh.mesh import Mesh
from fracinv.progress import report_progress
from fracinv.spectral.eigen import EigenBasis
from fracinv.spectral.krylov import KrylovBasis
from fracinv.spectral.sine import SineBasis
from fracinv.version import __version__
from fracinv.discretization.files.reading import read_field
from fracinv.inverse.alternating import AlternatingQBVSolver, AlternatingReconstruction
from fracinv.inverse.bayesian import BayesianReconstruction, BayesianSolver
from fracinv.inverse.data import SensorData, Snapshots
from fracinv.inverse.gaussian.prior import Prior
from fracinv.inverse.mu import a_priori_mu
from fracinv.inverse.order import OrderEstimate, estimate_order
from fracinv.inverse.planning import TimesCheck, check_times, suggest_times
from fracinv.inverse.reconstruction import Reconstruction
from fracinv.inverse.sensor_tables import read_sensors
