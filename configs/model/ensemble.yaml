# Networks, a kernel model and trees, averaged. See docs/tables.md.
_target_: automodel.models.ensemble.model.Ensemble
width: null # of the networks: 64, or 96 from 5,000 rows
