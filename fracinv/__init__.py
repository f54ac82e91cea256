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
