"""Term sheets, from which a `Problem` is built. Importing a contract here registers it and makes it public."""

from stockloan_fem.contracts.asian_option import AsianOption as AsianOption
from stockloan_fem.contracts.bond_option import BondOption as BondOption
from stockloan_fem.contracts.convertible_bond import ConvertibleBond as ConvertibleBond
from stockloan_fem.contracts.option import Option as Option
from stockloan_fem.contracts.stock_loan import StockLoan as StockLoan
