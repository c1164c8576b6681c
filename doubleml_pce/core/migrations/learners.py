"""The migrations of the built-in learners and of stacks."""

from doubleml_pce._stored import Steps
from doubleml_pce.core.migrations.steps import adding, renaming

STEPS: Steps = {
    2: {"Dummies": renaming(gaps="incomplete")},
    3: {"StackedModel": adding(corrections_=())},
}
