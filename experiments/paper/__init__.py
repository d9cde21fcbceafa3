"""The results in the paper by Lai and Bernstein, measured again."""
