function rates = check_design(folder, model)
% CHECK_DESIGN  Recompute the rates of saved designs from the saved channels, in MATLAB or Octave.
%   FOLDER is the saved/ folder of a run with save.designs=true save.channels=true save.format=mat.
  c = load(fullfile(folder, 'channels.mat'));
  d = load(fullfile(folder, ['designs_' model '.mat']));
  if isfield(d, 'surface_json') && any(regexp(char(d.surface_json(:)'), '"(active|star|beyond_diagonal)"'))
    error('This example knows only surfaces with one passive coefficient an element.');
  end
  if any(isfield(d, {'system_squint', 'system_irs_pattern', 'system_irs_spacing'})) || isfield(c, 'ti_wavefront')
    error('This example knows only plane waves on the carrier, and isotropic elements of one spacing.');
  end
  noise = 10^((d.system_noise_dbm - 30) / 10);
  rates = zeros(size(d.irs, 1), d.system_subcarriers);
  for n = 1:size(rates, 1)
    for k = 1:size(rates, 2)
      link = @(name, to, from) link_matrix(c, d, name, n, k, to, from);
      H = link('tr', d.system_rx, d.system_tx) ...
          + link('ir', d.system_rx, d.system_irs) * diag(d.irs(n, :)) * link('ti', d.system_irs, d.system_tx);
      F = hybrid(d.analog_precoder, d.baseband_precoder, n, k);
      W = orth(hybrid(d.analog_combiner, d.baseband_combiner, n, k));
      rates(n, k) = sum(log2(1 + svd(W' * H * F).^2 / noise));
    end
  end
  rates = mean(rates, 2);
  fprintf('mean %.4f bit/s/Hz; largest difference from the saved rates %.1e\n', ...
          mean(rates), max(abs(rates - d.rate)));
  if nargout == 0
    clear rates
  end
end

function product = hybrid(analog, baseband, n, k)
  chains = size(analog, 3);
  product = reshape(double(analog(n, :, :)), [], chains) * reshape(double(baseband(n, k, :, :)), chains, []);
end

function H = link_matrix(c, d, name, n, k, to, from)
  if isfield(c, 'H_tr')
    H = reshape(double(c.(['H_' name])(n, k, :, :)), prod(to), prod(from));
    return
  end
  hz = (k - 1) * d.system_bandwidth_hz / d.system_subcarriers;
  spacing = d.system_spacing;
  row = @(field) double(c.([name '_' field])(n, :));
  gain = row('gain');
  if hz > 0
    gain = gain .* exp(-2j * pi * hz * row('delay'));
  end
  H = response(to, row('aoa_az'), row('aoa_zen'), spacing) * diag(gain) ...
      * response(from, row('aod_az'), row('aod_zen'), spacing)';
end

function A = response(shape, azimuth, zenith, spacing)
  [v, h] = ndgrid(0:shape(2) - 1, 0:shape(1) - 1);
  A = exp(2j * pi * spacing * (h(:) * (sin(azimuth) .* sin(zenith)) + v(:) * cos(zenith)));
end
