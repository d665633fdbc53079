from . import problems as problems
from . import prox as prox
from ._engine._explain import explain as explain
from ._engine._multistart import Runs as Runs
from ._engine._multistart import multistart as multistart
from ._engine._solution import Solution as Solution
from ._engine._solution import State as State
from ._engine._solve import init as init
from ._engine._solve import solve as solve
from ._engine._solve import step as step
from ._engine._status import Status as Status
from ._engine.derivatives._covariance import covariance as covariance
from ._engine.derivatives._standard_errors import standard_errors as standard_errors
from ._model._objective import objective as objective
from ._model._problem import Hints as Hints
from ._model._problem import Problem as Problem
from .lmf._estimator import LogisticMF as LogisticMF
from .methods._method import Method as Method
from .methods.adaptive._adaptive import Adaptive as Adaptive
from .methods.published._published import IADMMn as IADMMn
from .tables._read import read_interactions as read_interactions

__version__: str
