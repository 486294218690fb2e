// tests/fixtures/winter.toml, with one classical Runge-Kutta step a day.
functions {
  // S, E, I, H, and the totals of onsets and deaths.
  vector change(vector x, real beta, real admitted, real stay, real fatality, real N) {
    real infections = beta * x[1] * x[3] / N;
    real onsets = x[2] / 4;
    real removals = x[3] / 6;
    real departures = x[4] / stay;
    return [-infections, infections - onsets, onsets - removals,
            admitted * removals - departures, onsets, fatality * departures]';
  }
}
data {
  int days;
  real N;
  int<lower=0, upper=1> centred;
  array[days] int new_cases, beds, new_deaths;
}
transformed data {
  int steps = (days - 1) %/% 7 + 1;
}
parameters {
  real<lower=0> beta, volatility, stay, infectious, first_beds, k_cases, k_beds, k_deaths;
  real<lower=0, upper=1> admitted, fatality;
  vector[steps] unit;
}
model {
  vector[steps + 1] knots = log(beta) + cumulative_sum(append_row(0, centred ? unit : volatility * unit));
  vector[6] x = [N - 1.7 * infectious - first_beds, 0.7 * infectious, infectious, first_beds, 0, 0]';
  vector[days] onsets, patients, deaths;
  for (day in 1:days) {
    int k = (day - 1) %/% 7 + 1;
    real rate = exp(knots[k] + (knots[k + 1] - knots[k]) * (((day - 1) % 7) / 7.0));
    vector[6] k1 = change(x, rate, admitted, stay, fatality, N);
    vector[6] k2 = change(x + k1 / 2, rate, admitted, stay, fatality, N);
    vector[6] k3 = change(x + k2 / 2, rate, admitted, stay, fatality, N);
    vector[6] k4 = change(x + k3, rate, admitted, stay, fatality, N);
    vector[6] moved = (k1 + 2 * (k2 + k3) + k4) / 6;
    x += moved;
    onsets[day] = moved[5];
    patients[day] = x[4];
    deaths[day] = moved[6];
  }
  unit ~ normal(0, centred ? volatility : 1);
  beta ~ lognormal(log(0.25), 0.5);
  volatility ~ normal(0, 0.2);
  admitted ~ beta(2, 50);
  stay ~ lognormal(log(10), 0.4);
  fatality ~ beta(4, 20);
  infectious ~ lognormal(log(20000), 1);
  first_beds ~ lognormal(log(1400), 0.2);
  [k_cases, k_beds, k_deaths] ~ lognormal(log(20), 1);
  new_cases ~ neg_binomial_2(0.35 * onsets, k_cases);
  beds ~ neg_binomial_2(patients, k_beds);
  new_deaths ~ neg_binomial_2(deaths, k_deaths);
}
