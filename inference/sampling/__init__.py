"""HMC, NUTS, Gibbs and the diagnostics of their chains; and the marginal likelihood."""
