_target_: automodel.models.tree.Tree
