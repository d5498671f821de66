// The two-parameter logistic model of complete rows, with a trait for each.
data {
  int N, J;
  array[J, N] int answers;
}
parameters {
  vector[J] intercepts, slopes;
  matrix[N, 1] traits;
}
model {
  intercepts ~ normal(0, 3);
  slopes ~ normal(0, 2);
  to_vector(traits) ~ std_normal();
  for (j in 1:J) answers[j] ~ bernoulli_logit_glm(traits, intercepts[j], slopes[j:j]);
}
