"""What growing up near a college does to wages, by whether it changes who goes to college."""

from doubleml_pce import DoubleMLPCE
from doubleml_pce.datasets import load_card

pce = DoubleMLPCE(load_card(baseline_only=True), random_state=0).fit()
print(pce)
print()
print(pce.test_exclusion_restriction())
