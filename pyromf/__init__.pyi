# The public names. Each is imported when it is first used.
from . import acquisition as acquisition
from . import designs as designs
from . import plots as plots
from . import problems as problems
from . import risk as risk
from .core.data import Data as Data
from .core.errors import FitError as FitError
from .core.errors import InferenceWarning as InferenceWarning
from .core.errors import InputError as InputError
from .core.space import Integer as Integer
from .core.space import Log as Log
from .core.tables import TableWarning as TableWarning
from .feasible.mapping import map_feasible as map_feasible
from .gp.priors import Parameter as Parameter
from .models.ar1 import AR1 as AR1
from .models.auto.model import Auto as Auto
from .models.auto.model import fit as fit
from .models.base import Model as Model
from .models.dgp.model import DGP as DGP
from .models.gp import GP as GP
from .models.lgmf.model import LGMF as LGMF
from .models.lmc.model import LMC as LMC
from .models.load import load as load
from .models.mfdgp.model import MFDGP as MFDGP
from .models.mfdgpem.model import MFDGPEM as MFDGPEM
from .models.modgp.model import MODGP as MODGP
from .models.nargp import NARGP as NARGP
from .models.ndk import NDK as NDK
from .plots.comparison import compare as compare
from .posterior.posterior import Posterior as Posterior
from .runners.command import Command as Command
from .study.minimize import minimize as minimize
from .study.problem import Problem as Problem
from .study.study import Study as Study
from .study.trial import Trial as Trial

__version__: str
