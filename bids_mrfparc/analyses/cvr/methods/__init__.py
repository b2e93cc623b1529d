"""The mathematics of Vincent 2013, by the paper's sections.

2  design       X, W and P of eq. 1
   noise        its b
   likelihood   eq. 1, reduced to what the sampler needs
   parcels      the parcellation
3  shapes       the prior of h and g
   priors       those of the levels and the hyperparameters
   ising        Z(beta) of eq. 2
4  sampler      eq. 3, and the conditionals of a, c, h and g
   baseline     eq. 4
   jde          the chain, and its posterior means
5  glm          the method that it is compared with
   reactivity   ours: the ratio to baseline, and the masks
"""
