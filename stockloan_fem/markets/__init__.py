"""The dynamics of the states under the pricing measure. Importing a market here registers it and makes it public."""

from stockloan_fem.markets.black_scholes import BlackScholes as BlackScholes
from stockloan_fem.markets.cev import CEV as CEV
from stockloan_fem.markets.cev import MeanRevertingCEV as MeanRevertingCEV
from stockloan_fem.markets.cir import CIR as CIR
from stockloan_fem.markets.heston import Heston as Heston
from stockloan_fem.markets.local_volatility import LocalVolatility as LocalVolatility
from stockloan_fem.markets.regime_switching import RegimeSwitching as RegimeSwitching
from stockloan_fem.markets.vasicek import Vasicek as Vasicek
