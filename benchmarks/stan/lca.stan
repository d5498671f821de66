// Latent classes of binary items, with each row's class summed out.
data {
  int N, J, K;
  matrix[N, J] yes, no;
}
parameters {
  simplex[K] weights;
  matrix<lower=0, upper=1>[J, K] probs;
}
model {
  matrix[N, K] logs = yes * log(probs) + no * log1m(probs) + rep_matrix(log(weights)', N);
  weights ~ dirichlet(rep_vector(2, K));
  for (n in 1:N) target += log_sum_exp(logs[n]);
}
