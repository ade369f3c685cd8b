"""States as torch modules, and the algebra on their tensors.

    pure site     left --A-- right         mixed site     left --A-- right
                         |                                      / \\
                      physical                           physical   kraus

Site 0 comes first everywhere and is the most significant index of a dense vector.
End bonds have size 1 and are kept.
"""
