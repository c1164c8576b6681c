"""Z as an instrument: results under the exclusion restriction, and the tests of what an instrument must satisfy."""
