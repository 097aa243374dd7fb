"""What a pricer provides. Prices, Greeks, risk, scenarios and the fit ask for nothing else."""

import abc
import functools

import numpy as np

from jaxfwd.contracts.options import Options
from jaxfwd.errors import InputError
from jaxfwd.market.result import Result
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.derivatives import Derivatives, Jacobian
from jaxfwd.pricing.position_risk import PositionRisk
from jaxfwd.pricing.scenarios import Blocks, MovedBook, repriced

NO_DAMPING = "damping applies to plain calls and puts by the Fourier method"


class AbstractPricer(abc.ABC):
    """Values a book of one product. It keeps no state, and the book is in the model's own terms."""

    may_simulate = False

    @abc.abstractmethod
    def price(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        """By the best method that there is."""

    @abc.abstractmethod
    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        """On paths, with standard errors."""

    @abc.abstractmethod
    def derivatives(self, model: BareModel, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
        """What the Greeks are made of. Those `to_model` cost far more than the rest."""

    @abc.abstractmethod
    def position_risk(self, model: BareModel, options: Options, accuracy: Accuracy) -> PositionRisk:
        """The sensitivities of the sum of all positions."""

    def in_scenarios(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Blocks:
        """Each row comes once. A product overrides this if its scenarios can share more than their solves."""
        return repriced(functools.partial(self.price, accuracy=accuracy), model, book, np.arange(len(book.options)))

    def jacobian(self, model: BareModel, options: Options, accuracy: Accuracy) -> Jacobian:
        """Of European prices, for a fit. Their errors leave out any that is the method's own."""
        raise InputError("a model can be fitted only to options that have a Fourier price")

    def price_on_contour(self, model: BareModel, options: Options, accuracy: Accuracy, damping: float) -> Result:
        raise InputError(NO_DAMPING)
