"""Figures from R's msm 1.7, by maximum likelihood with a tight tolerance.

Each fit has −2 log L and, by coefficient, the estimate and its standard error. An intercept's estimate is
given as the rate at covariates of zero, and its standard error is that of the log rate.
"""

CAV = (
    3968.797881,
    {
        "1 -> 2: Intercept": (0.1278742, 0.070559),
        "1 -> 4: Intercept": (0.04248537, 0.11212),
        "2 -> 1: Intercept": (0.2251016, 0.15069),
        "2 -> 3: Intercept": (0.3425956, 0.11554),
        "2 -> 4: Intercept": (0.04026599, 0.64708),
        "3 -> 2: Intercept": (0.1306238, 0.25325),
        "3 -> 4: Intercept": (0.3064596, 0.12853),
    },
)
CAV_DEATHS_AS_SNAPSHOTS = (
    3986.087077,
    {
        "1 -> 2: Intercept": (0.1260725, 0.071059),
        "1 -> 4: Intercept": (0.04864167, 0.09875),
        "2 -> 1: Intercept": (0.2378901, 0.14825),
        "2 -> 3: Intercept": (0.3050583, 0.1128),
        "2 -> 4: Intercept": (0.07588458, 0.29115),
        "3 -> 2: Intercept": (0.1506413, 0.25048),
        "3 -> 4: Intercept": (0.3343885, 0.13764),
    },
)
CAV_DONOR_AGE = (
    3940.336554,
    {
        "1 -> 2: Intercept": (0.06789172, 0.1806),
        "1 -> 4: Intercept": (0.01929696, 0.30866),
        "2 -> 1: Intercept": (0.2301545, 0.15108),
        "2 -> 3: Intercept": (0.3404557, 0.11562),
        "2 -> 4: Intercept": (0.04082777, 0.63989),
        "3 -> 2: Intercept": (0.1308753, 0.25325),
        "3 -> 4: Intercept": (0.3060418, 0.12861),
        "1 -> 2: dage": (0.0220144, 0.0054205),
        "1 -> 4: dage": (0.02654111, 0.0087404),
    },
)
CAV_CENSORED = (
    3794.765482,
    {
        "1 -> 2: Intercept": (0.1282048, 0.071002),
        "1 -> 4: Intercept": (0.04285544, 0.111),
        "2 -> 1: Intercept": (0.2350798, 0.15194),
        "2 -> 3: Intercept": (0.3438147, 0.12405),
        "2 -> 4: Intercept": (0.03110998, 0.85869),
        "3 -> 2: Intercept": (0.08566505, 0.3498),
        "3 -> 4: Intercept": (0.305518, 0.1257),
    },
)
PSOR = (
    1246.01528,
    {
        "1 -> 2: Intercept": (0.09124594, 0.11205),
        "2 -> 3: Intercept": (0.1571597, 0.11526),
        "3 -> 4: Intercept": (0.2598214, 0.13024),
    },
)
PSOR_SHARED_EFFECTS = (
    1114.899461,
    {
        "1 -> 2: Intercept": (0.1053276, 0.12618),
        "2 -> 3: Intercept": (0.1803914, 0.13628),
        "3 -> 4: Intercept": (0.2007921, 0.17178),
        "1 -> 2, 2 -> 3: ollwsdrt": (-0.5705915, 0.19542),
        "3 -> 4: ollwsdrt": (0.4952105, 0.35676),
        "1 -> 2, 2 -> 3, 3 -> 4: hieffusn": (0.498337, 0.1837),
    },
)
CAV_STEP_AT_5Y = (3919.996009, {})

# R's glm on Epi's DMepi, ages 40 to 89, on mid-year age and female sex. By transition: the coefficients and
# standard errors of the intercept, age and female; the deviance; Pearson's dispersion.
DMEPI = {
    "well -> diabetes": (
        [-6.752907334, 0.03066833405, -0.3801875797],
        [0.008620788359, 0.0001329963627, 0.003506854706],
        26505.00935,
        12.49110315,
    ),
    "well -> dead": (
        [-10.68063758, 0.1002593091, -0.3889652239],
        [0.007470222044, 9.995971388e-05, 0.002246769425],
        26996.38938,
        12.74555451,
    ),
    "diabetes -> dead": (
        [-8.71212238, 0.08078833801, -0.3163142609],
        [0.01994461128, 0.0002667642954, 0.005265938446],
        10698.40482,
        5.432892821,
    ),
}

# By coefficient, the estimate and its standard error from R's glm, on cells that Epi 2.47 cut by age,
# duration and period. `Rscript tests/support/poisson_on_clocks.R` prints them.
MGUS2_CELLS = {
    "mgus -> pcm: Intercept": (-5.66326391, 0.6415161),
    "mgus -> pcm: age": (0.0155139948, 0.008224851),
    "mgus -> pcm: sex[M]": (-0.0515596046, 0.1879049),
    "mgus -> dead: Intercept": (-7.06964146, 0.3001446),
    "mgus -> dead: age": (0.0646238734, 0.003608734),
    "mgus -> dead: sex[M]": (0.397857509, 0.06957073),
    "mgus -> dead: bands(duration, [1, 2])[1 to 2]": (-0.885642191, 0.1451641),
    "mgus -> dead: bands(duration, [1, 2])[from 2]": (-0.728866399, 0.08724451),
    "pcm -> dead: Intercept": (-4.14353368, 1.03259),
    "pcm -> dead: age": (0.0455644422, 0.01310269),
    "pcm -> dead: bands(duration, [1, 2])[1 to 2]": (-0.469812473, 0.2801697),
    "pcm -> dead: bands(duration, [1, 2])[from 2]": (-0.409607903, 0.2171139),
}
DMLATE_CELLS = {
    "diabetes -> dead: Intercept": (60.4456561, 11.97855),
    "diabetes -> dead: age": (0.0800888278, 0.001836098),
    "diabetes -> dead: period": (-0.0344601021, 0.005981282),
    "diabetes -> dead: sex[M]": (0.392118017, 0.04076366),
    "diabetes -> dead: bands(duration, [1, 2, 5])[1 to 2]": (-0.362957713, 0.06957177),
    "diabetes -> dead: bands(duration, [1, 2, 5])[2 to 5]": (-0.411807397, 0.05726103),
    "diabetes -> dead: bands(duration, [1, 2, 5])[from 5]": (-0.237427668, 0.05860365),
}
