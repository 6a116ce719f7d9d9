# A β that is constant in a shot, with a Lorentzian distribution.
defaults: [base_lorentzian, _self_]
width: 0.1       # the half-width, which is 1/T₂*
operator: null   # H gets β(t) × this; null: Z/2
controls: null   # instead, as [x, y]: these are multiplied by 1 + β(t)
