"""An earlier place of `StackImputer`, which programs and pickles may name."""
