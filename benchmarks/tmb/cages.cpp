// Lotka-Volterra cages with environmental noise and negative-binomial counts, for process_peers.py.
// A step is half the flow, the noise, and the other half (Strang). The logs after the noise are the random effects.
#include <TMB.hpp>

template <class Type> void flow(Type &u, Type &v, const vector<Type> &p, Type h) {  // midpoint rule
  Type um = u + h / 2 * (p(0) - p(1) * exp(v)), vm = v + h / 2 * (p(3) * exp(u) - p(2));
  u += h * (p(0) - p(1) * exp(vm));
  v += h * (p(3) * exp(um) - p(2));
}

template <class Type> Type objective_function<Type>::operator()() {
  DATA_ARRAY(counts);  // cage, time, species; one unit of time apart
  DATA_VECTOR(initial);
  DATA_INTEGER(steps);
  PARAMETER_VECTOR(logs);  // alpha, beta, gamma, delta, two environmental, two dispersions
  PARAMETER_ARRAY(z);      // cage, step, species
  vector<Type> p = exp(logs);
  Type h = Type(1) / steps, total = 0;
  for (int cage = 0; cage < counts.dim(0); cage++) {
    Type u = log(initial(0)), v = log(initial(1));
    for (int time = 0; time < counts.dim(1); time++) {
      for (int i = time * steps; i < (time + 1) * steps; i++) {
        flow(u, v, p, h / 2);
        total += dnorm(z(cage, i, 0), u, p(4) * sqrt(h), true) + dnorm(z(cage, i, 1), v, p(5) * sqrt(h), true);
        u = z(cage, i, 0);
        v = z(cage, i, 1);
        flow(u, v, p, h / 2);
      }
      total += dnbinom2(counts(cage, time, 0), exp(u), exp(u) + exp(2 * u) / p(6), true);
      total += dnbinom2(counts(cage, time, 1), exp(v), exp(v) + exp(2 * v) / p(7), true);
    }
  }
  return -total;
}
