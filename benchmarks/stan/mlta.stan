// A mixture of latent trait analyzers, with a trait for each row and its class summed out.
data {
  int N, J, K;
  matrix[N, J] yes, no;
}
transformed data {
  matrix[N, J] answered = yes + no;
}
parameters {
  simplex[K] weights;
  matrix[J, K] intercepts, slopes;
  vector[N] traits;
}
model {
  matrix[N, K] logs = yes * intercepts + diag_pre_multiply(traits, yes * slopes);
  matrix[N, 2] terms = append_col(rep_vector(1, N), traits);
  weights ~ dirichlet(rep_vector(2, K));
  to_vector(intercepts) ~ normal(0, 3);
  to_vector(slopes) ~ normal(0, 2);
  traits ~ std_normal();
  for (k in 1:K) {
    matrix[N, J] logits = terms * append_col(intercepts[:, k], slopes[:, k])';
    logs[:, k] += log(weights[k]) - rows_dot_product(answered, log1p_exp(logits));
  }
  for (n in 1:N) target += log_sum_exp(logs[n]);
}
