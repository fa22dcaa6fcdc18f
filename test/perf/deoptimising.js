// A load that spoils one function's optimised code on demand. It needs --allow-natives-syntax.
const optimise = new Function('f', '%PrepareFunctionForOptimization(f); f(1); %OptimizeFunctionOnNextCall(f); f(1)');
const functions = {
  early: (number) => number + 1,
  late: (number) => number + 2,
};

export function spoil(name) {
  optimise(functions[name]);
  functions[name]('text');
  return 1;
}
