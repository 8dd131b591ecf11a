"""What users call on a table or on many data sets, and the results that they get.

This layer checks, labels and wraps; the statistics themselves are in ``core``. A fitted regression
is a ``fitted.Fitted``, and gets each further ability from one small class:

    likelihood.HasLikelihood     loglik, aic, bic and given
    inference.HasTests           test
    profiles.HasProfiles         profile
    lifetimes.OfLifetimes        events
    lifetimes.HasConcordance     concordance
    standardising.HasSurvival    standardised_survival
"""
