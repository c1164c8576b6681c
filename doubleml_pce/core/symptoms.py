"""The symptoms that several parts of the package give. Any other is declared where it is found."""

from doubleml_pce.core.notes import Symptom

IGNORED = Symptom("ignored", "Setting not used", quotes_rows=False)
THIN_CELL = Symptom("thin_cell", "Nearly empty cell", quotes_rows=False)
UNSEEN_LEVELS = Symptom("unseen_levels", "Unseen levels", quotes_rows=False)
NO_CROSS_FITTING = Symptom("no_cross_fitting", "No cross-fitting", quotes_rows=False)
AUDIT = Symptom("audit", "Unreliable learner", quotes_rows=False)
OVERLAP = Symptom("overlap", "Poor overlap", quotes_rows=False)
SMALL_STRATUM = Symptom("small_stratum", "Small stratum", quotes_rows=False)
NEGATIVE_SHARE = Symptom("negative_share", "Negative share", quotes_rows=False)
INADMISSIBLE = Symptom("inadmissible", "Inadmissible value", quotes_rows=False)
SHAPE_OF_S = Symptom("shape_of_s", "Wrong shape of S", quotes_rows=False)
