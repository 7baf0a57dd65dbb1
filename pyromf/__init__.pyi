# The public names. Each is imported when it is first used.
from . import acquisition as acquisition
from . import designs as designs
from . import plots as plots
from . import problems as problems
from . import risk as risk
from .comparison import compare as compare
from .data import Data as Data
from .errors import FitError as FitError
from .errors import InferenceWarning as InferenceWarning
from .errors import InputError as InputError
from .feasible.mapping import map_feasible as map_feasible
from .gp.priors import Parameter as Parameter
from .models.ar1 import AR1 as AR1
from .models.auto import Auto as Auto
from .models.auto import fit as fit
from .models.base import Model as Model
from .models.dgp import DGP as DGP
from .models.gp import GP as GP
from .models.lgmf import LGMF as LGMF
from .models.lmc import LMC as LMC
from .models.load import load as load
from .models.mfdgp import MFDGP as MFDGP
from .models.mfdgpem import MFDGPEM as MFDGPEM
from .models.modgp import MODGP as MODGP
from .models.nargp import NARGP as NARGP
from .models.ndk import NDK as NDK
from .posterior.posterior import Posterior as Posterior
from .space import Integer as Integer
from .space import Log as Log
from .study.command import Command as Command
from .study.minimize import minimize as minimize
from .study.problem import Problem as Problem
from .study.study import Study as Study
from .study.trial import Trial as Trial
from .tables import TableWarning as TableWarning

__version__: str
