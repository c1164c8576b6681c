"""The former name of TrainingSet."""

from doubleml_pce.adapters.training_set import TrainingSet

Lines = TrainingSet
