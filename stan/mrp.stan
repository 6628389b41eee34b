// Binomial multilevel regression, under the three domain priors of Lei and Si, or BYM2:
//
//   theta = inv_logit(intercept + X * beta + varying effects + domain effect)
//   y ~ binomial(n, sensitivity * theta + (1 - specificity) * (1 - theta))
//
// independent       domain_effect[d] ~ normal(0, domain_scale)
// gaussian process  the same along each eigenvector of the kernel, times its relative_sd
// global-local      domain_effect[d] ~ normal(0, domain_scale * local_scale[d])
// bym2              normal(0, domain_scale * sqrt(1 - rho + rho * relative_sd^2)) along each
//                   eigenvector of the scaled ICAR covariance, which sums BYM2's two components
//
// Two reparameterizations improve sampling without changing the model. The sampled parameter is
// `level`, the intercept plus the mean of every effect, which the data identify well. And each
// effect is sampled in units of its approximate posterior sd: non-centered where the data are weak,
// and centered where they are strong.
functions {
  // The posterior sd of a normal effect, given its prior sd and the data's precision.
  vector posterior_sd(vector prior_sd, vector precision) {
    return prior_sd ./ sqrt(1 + square(prior_sd) .* precision);
  }
}
data {
  int<lower=1> cells;
  array[cells] int<lower=0> n;
  array[cells] int<lower=0> y;
  real<lower=0, upper=1> sensitivity;
  real<lower=0, upper=1> specificity;

  int<lower=0> fixed;
  matrix[cells, fixed] X;  // centered
  vector[fixed] X_mean;

  // The levels of all varying effects are concatenated in one vector.
  int<lower=0> factors;
  array[factors] int<lower=1> factor_size;
  array[factors, cells] int<lower=1> level_of;
  vector<lower=0>[factors] factor_precision;

  int<lower=1> domains;
  array[cells] int<lower=1, upper=domains> domain_of;
  int<lower=0, upper=1> spatial;
  int<lower=0, upper=spatial> bym2;
  int<lower=0, upper=1> global_local;
  matrix[spatial * domains, spatial * domains] eigenvectors;
  vector<lower=0>[domains] relative_sd;
  vector<lower=0>[domains] domain_precision;

  // Student-t hyperpriors, as (degrees of freedom, scale); half-t for scales.
  vector<lower=0>[2] intercept_prior;
  vector<lower=0>[2] fixed_prior;
  vector<lower=0>[2] scale_prior;
  vector<lower=0>[2] domain_prior;  // on a Gaussian process's variance, otherwise on the scale
  vector<lower=0>[2] local_prior;
}
transformed data {
  int levels = sum(factor_size);
  array[factors] int first;
  for (f in 1:factors) {
    first[f] = f == 1 ? 1 : first[f - 1] + factor_size[f - 1];
  }
}
parameters {
  real level;
  vector[fixed] beta;
  vector<lower=0>[factors] factor_scale;
  vector[levels] factor_raw;
  real<lower=0> domain_scale;
  vector<lower=0>[global_local * domains] local_scale;
  vector<lower=0, upper=1>[bym2] rho;
  vector[domains] domain_raw;
}
transformed parameters {
  real intercept = level;
  vector[levels] effect;
  vector[domains] domain_effect;
  real log_prior = 0;  // of the raw effects
  {
    vector[factors] unit = posterior_sd(factor_scale, factor_precision);
    for (f in 1:factors) {
      // The data inform a factor's contrasts but not its mean, so they are scaled separately.
      int k = factor_size[f];
      vector[k] raw = segment(factor_raw, first[f], k);
      real centre = mean(raw);
      real shrink = unit[f] / factor_scale[f];
      effect[first[f]:(first[f] + k - 1)] = unit[f] * (raw - centre) + factor_scale[f] * centre;
      intercept -= factor_scale[f] * centre;
      log_prior += (k - 1) * log(shrink)
                   - 0.5 * (square(shrink) * dot_self(raw - centre) + k * square(centre));
    }

    vector[domains] prior_sd = domain_scale * relative_sd;
    if (bym2) {
      prior_sd = domain_scale * sqrt(1 - rho[1] + rho[1] * square(relative_sd));
    }
    if (global_local) {
      prior_sd = prior_sd .* local_scale;
    }
    vector[domains] domain_unit = posterior_sd(prior_sd, domain_precision);
    log_prior += normal_lpdf(domain_raw | 0, prior_sd ./ domain_unit);
    domain_effect = domain_unit .* domain_raw;
    if (spatial) {
      domain_effect = eigenvectors * domain_effect;
    }
    intercept -= mean(domain_effect);
    if (fixed > 0) {
      intercept -= dot_product(X_mean, beta);
    }
  }
}
model {
  vector[domains] offset_of = intercept + domain_effect;
  if (fixed > 0) {
    offset_of += dot_product(X_mean, beta);
  }
  vector[cells] eta = offset_of[domain_of];
  if (fixed > 0) {
    eta += X * beta;
  }
  for (f in 1:factors) {
    eta += effect[level_of[f]];
  }
  if (sensitivity < 1 || specificity < 1) {
    y ~ binomial(n, 1 - specificity + (sensitivity + specificity - 1) * inv_logit(eta));
  } else {
    y ~ binomial_logit(n, eta);
  }

  target += log_prior;
  target += student_t_lpdf(intercept | intercept_prior[1], 0, intercept_prior[2]);
  beta ~ student_t(fixed_prior[1], 0, fixed_prior[2]);
  factor_scale ~ student_t(scale_prior[1], 0, scale_prior[2]);
  local_scale ~ student_t(local_prior[1], 0, local_prior[2]);
  rho ~ beta(0.5, 0.5);
  if (spatial && !bym2) {
    target += student_t_lpdf(square(domain_scale) | domain_prior[1], 0, domain_prior[2])
              + log(domain_scale);
  } else {
    domain_scale ~ student_t(domain_prior[1], 0, domain_prior[2]);
  }
}
